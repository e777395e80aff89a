package controllers

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/s3backend"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/ownership"
)

const (
	// pingEvery is the pause between probes of a bucket. Most are one GET, and one
	// in fullProbeEvery writes too.
	pingEvery      = 10 * time.Second
	fullProbeEvery = 10 * time.Minute
	probePatience  = 20 * time.Second
)

// bucketReconciler does for S3 backends what an agent does for its disks: it
// says whether each is Usable. It hands the agents credentials that have worked.
type bucketReconciler struct {
	cluster
	namespace string
	pingEvery time.Duration

	mu sync.Mutex
	// proven is each backend's last full probe, while all has gone well since.
	proven map[string]proof
}

var isBucket = predicate.NewPredicateFuncs(func(b client.Object) bool { return b.(*api.StorageBackend).Spec.S3 != nil })

type proof struct {
	bucket objectstore.Config
	at     time.Time
}

// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,verbs=get
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,resourceNames=sluice-agent-buckets,verbs=update

func (r *bucketReconciler) addTo(mgr manager.Manager) error {
	r.proven = map[string]proof{}
	b := builder.ControllerManagedBy(mgr).
		Named("bucket").
		For(&api.StorageBackend{}, builder.WithPredicates(isBucket, predicate.GenerationChangedPredicate{}))
	return r.Member.WhileLeading(b, ownership.Led{Reconciler: r, Workers: 16, All: func(ctx context.Context) ([]reconcile.Request, error) {
		return r.RequestsFor(ctx, &api.StorageBackendList{}, client.MatchingFields{backendsByNode: noNode})
	}})
}

func (r *bucketReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	b, err := kube.Find[api.StorageBackend](ctx, r, req.NamespacedName)
	if err != nil {
		return kube.Outcome(0, err)
	}
	if b == nil || b.Spec.S3 == nil {
		r.takeProof(req.Name)
		return kube.Outcome(0, r.keys().Publish(ctx, req.Name, nil))
	}
	usable, err := r.check(ctx, b)
	if err != nil {
		return kube.Outcome(0, err)
	}
	// A probe is slow and is paid for, so a lost race does not start it again.
	return kube.Outcome(r.pingEvery, retry.RetryOnConflict(retry.DefaultRetry, func() error {
		was := meta.FindStatusCondition(b.Status.Conditions, api.ConditionUsable)
		// A server's errors carry request IDs, so a new message alone is not news.
		if was != nil && was.Reason == usable.Reason && was.ObservedGeneration == b.Generation &&
			(was.Message == usable.Message || usable.Reason != api.ReasonSecretInvalid) {
			return nil
		}
		live, err := kube.Find[api.StorageBackend](ctx, r.Live, req.NamespacedName)
		if err != nil || live == nil || live.UID != b.UID {
			return err
		}
		kube.SetConditions(&live.Status.Conditions, b.Generation, usable)
		return r.Status().Update(ctx, live)
	}))
}

func (r *bucketReconciler) check(ctx context.Context, b *api.StorageBackend) (metav1.Condition, error) {
	unusable := func(reason, format string, args ...any) metav1.Condition {
		return kube.Condition(api.ConditionUsable, false, reason, fmt.Sprintf(format, args...))
	}
	last := r.takeProof(b.Name)
	keys, problem, err := r.keys().Read(ctx, b.Spec.S3.SecretRef.Name)
	if err != nil || problem != "" {
		return unusable(api.ReasonSecretInvalid, "%s", problem), err
	}

	bucket := bucketkeys.Bucket(placeOf(b), keys)
	probe := s3backend.Ping
	if last.bucket != bucket || time.Since(last.at) > fullProbeEvery {
		probe, last = s3backend.Probe, proof{bucket, time.Now()}
	}
	patient, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	if err := probe(patient, bucket); err != nil {
		reason, wayOut := bucketkeys.Diagnose(err)
		return unusable(reason, "%.1000v. %s", err, wayOut), ctx.Err()
	}
	encoded, err := bucketkeys.Encode(keys)
	if err == nil {
		err = r.keys().Publish(ctx, b.Name, encoded)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.proven[b.Name] = last
	return kube.Condition(api.ConditionUsable, true, api.ReasonBucketUsable, "the bucket answers, and honours conditional writes"), err
}

func (r *bucketReconciler) keys() bucketkeys.Publisher {
	return bucketkeys.Publisher{Cluster: r.Cluster, Namespace: r.namespace}
}

func (r *bucketReconciler) takeProof(backend string) proof {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := r.proven[backend]
	delete(r.proven, backend)
	return last
}

// placeOf is where an S3 backend keeps its objects. It ends in the backend's name,
// so two backends never share a replica, even if two endpoints lead to one server.
func placeOf(b *api.StorageBackend) api.Bucket {
	place := b.Spec.S3.Bucket
	place.Prefix = strings.TrimPrefix(strings.Trim(place.Prefix, "/")+"/"+b.Name, "/")
	return place
}
