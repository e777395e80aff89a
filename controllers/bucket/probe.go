// Package bucket does for S3 backends what an agent does for its disks. It probes each,
// hands the agents credentials that have worked, and makes and removes replicas' images.
// It writes to the buckets, to the agents' Secret, and to backends' and placements' statuses.
package bucket

import (
	"context"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/lockedmap"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/webidentity"
)

const (
	// Most probes of a bucket are one GET, and one in fullProbeEvery writes too.
	fullProbeEvery = 10 * time.Minute
	probeTimeout   = 20 * time.Second
)

// prober says whether each S3 backend is Usable. It hands the agents credentials that have worked.
type prober struct {
	kube.Cluster
	sessions  *webidentity.Sessions
	pingEvery time.Duration
	// proven is each backend's last full probe, while all has gone well since.
	proven lockedmap.Map[string, proof]
}

// IsBucket lets through only the events of S3 backends.
var IsBucket = predicate.NewPredicateFuncs(func(b client.Object) bool { return b.(*api.StorageBackend).Spec.S3 != nil })

type proof struct {
	bucket objectstore.Config
	at     time.Time
}

// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,verbs=get
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,resourceNames=sluice-bucket-keys,verbs=update

// Add has the leader probe the buckets, and each replica of the controller see to the images of its volumes.
func Add(mgr manager.Manager, c kube.Cluster, sessions *webidentity.Sessions, pingEvery time.Duration) error {
	return errors.Join((&prober{Cluster: c, sessions: sessions, pingEvery: pingEvery}).addTo(mgr), (&imageReconciler{Cluster: c}).addTo(mgr))
}

func (r *prober) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("bucket").
		For(&api.StorageBackend{}, builder.WithPredicates(IsBucket, predicate.GenerationChangedPredicate{}))
	return r.WhileLeading(b, 16, r, &api.StorageBackendList{}, index.BackendsByNode.Is(index.NoNode))
}

func (r *prober) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	b, err := kube.Find[api.StorageBackend](ctx, r, req.NamespacedName)
	if err != nil {
		return kube.Outcome(0, err)
	}
	if b == nil || b.Spec.S3 == nil {
		r.proven.Delete(req.Name)
		return kube.Outcome(0, bucketkeys.Publish(ctx, r.Cluster, req.Name, nil))
	}
	usable, err := r.check(ctx, b)
	if err != nil {
		return kube.Outcome(0, err)
	}
	// A probe is slow and is paid for, so a lost race does not start it again.
	return kube.Outcome(r.pingEvery, retry.RetryOnConflict(retry.DefaultRetry, func() error {
		was := meta.FindStatusCondition(b.Status.Conditions, api.ConditionUsable)
		// A server's errors carry request IDs, so a new message alone is no change.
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

func (r *prober) check(ctx context.Context, b *api.StorageBackend) (metav1.Condition, error) {
	unusable := func(reason, format string, args ...any) metav1.Condition {
		return kube.Condition(api.ConditionUsable, false, reason, fmt.Sprintf(format, args...))
	}
	last := r.proven.Delete(b.Name)
	keys, problem, err := r.sessions.Keys(ctx, r.Cluster, *b.Spec.S3)
	if err != nil {
		return metav1.Condition{}, err
	} else if problem != nil {
		return unusable(problem.Reason, "%s", problem.Message), nil
	}

	bucket := bucketkeys.Bucket(b.Place(), keys)
	probe := objectstore.Ping
	if last.bucket != bucket || time.Since(last.at) > fullProbeEvery {
		probe, last = objectstore.Probe, proof{bucket, time.Now()}
	}
	bounded, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	failure := probe(bounded, objectstore.NewClient(bucket))
	if worthHanding(b.Spec.S3, failure) {
		err = bucketkeys.Publish(ctx, r.Cluster, b.Name, bucketkeys.Encode(keys))
	}
	if failure != nil {
		reason, wayOut := r.sessions.Diagnose(*b.Spec.S3, failure)
		return unusable(reason, "%.1000v. %s", failure, wayOut), errors.Join(err, ctx.Err())
	}
	r.proven.Put(b.Name, last)
	return kube.Condition(api.ConditionUsable, true, api.ReasonBucketUsable, "the bucket answers, and honours conditional writes"), err
}

// worthHanding says whether the agents should have the keys with which a probe has ended as it did.
func worthHanding(spec *api.S3, failure error) bool {
	switch {
	case failure == nil:
		return true
	case errors.Is(failure, objectstore.ErrUnconditional):
		// The keys work, and the replicas that are there already must be read to be replaced.
		return true
	}
	// A role's old keys will expire, and the agents may reach a bucket that the controller cannot.
	return spec.WebIdentity.RoleARN != "" && !errors.Is(failure, objectstore.ErrDenied)
}

// Open joins an S3 backend to the credentials that have worked for it.
func Open(ctx context.Context, c kube.Cluster, b *api.StorageBackend) (objectstore.Config, error) {
	secret, err := kube.Find[corev1.Secret](ctx, c.Live, client.ObjectKey{Namespace: c.Namespace, Name: bucketkeys.SecretName})
	return bucketkeys.Bucket(b.Place(), bucketkeys.Credentials(secret, b.Name)), err
}
