package controllers

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/ownership"
)

// homeProbes is the number of pings from one probe of a sound home to the next. Its link is slow.
const homeProbes = 6

// homeReconciler hands the agents each home's credentials, and says whether it answers.
type homeReconciler struct {
	// buckets lends its Secrets. It need not be running.
	buckets *bucketReconciler
	cluster
	// answered has, by name, the proof of a home whose last probe went well.
	answered sync.Map
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=homeservers,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=homeservers/status,verbs=update

func (r *homeReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).For(&api.HomeServer{}, builder.WithPredicates(predicate.GenerationChangedPredicate{}))
	return r.member.WhileLeading(b, ownership.Led{Reconciler: r, Workers: 8, All: r.all})
}

// all includes the homes that were deleted while no controller led, and whose keys the agents still have.
func (r *homeReconciler) all(ctx context.Context) ([]reconcile.Request, error) {
	requests, err := r.requestsFor(ctx, &api.HomeServerList{})
	handed, unread := find[corev1.Secret](ctx, r.live, client.ObjectKey{Namespace: r.buckets.namespace, Name: bucketkeys.SecretName})
	if handed != nil {
		for key := range handed.Data {
			if home, ok := strings.CutPrefix(key, homes.SecretKey("")); ok {
				requests = append(requests, reconcile.Request{NamespacedName: named(home)})
			}
		}
	}
	return requests, errors.Join(err, unread)
}

func (r *homeReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	home, err := find[api.HomeServer](ctx, r, req.NamespacedName)
	if err != nil {
		return outcome(0, err)
	}
	if home == nil {
		r.answered.Delete(req.Name)
		return outcome(0, r.buckets.publish(ctx, homes.SecretKey(req.Name), nil))
	}
	ready, err := r.check(ctx, home)
	if err != nil {
		return outcome(0, err)
	}
	ready.ObservedGeneration = home.Generation
	before := home.Status.DeepCopy()
	if meta.SetStatusCondition(&home.Status.Conditions, ready) {
		if err := r.Status().Update(ctx, home); err != nil {
			return outcome(0, err)
		}
		r.announce(home, before.Conditions, home.Status.Conditions)
	}
	return outcome(r.buckets.pingEvery, nil)
}

// check publishes the keys before it tries them: the agents may reach a home that the controller cannot.
func (r *homeReconciler) check(ctx context.Context, home *api.HomeServer) (metav1.Condition, error) {
	keys, problem, err := r.buckets.credentials(ctx, home.Spec.S3.SecretRef.Name)
	if err != nil {
		return metav1.Condition{}, err
	}
	if problem != "" {
		return condition(api.ConditionReady, false, api.ReasonSecretInvalid, problem), r.buckets.publish(ctx, homes.SecretKey(home.Name), nil)
	}
	encoded, err := bucketkeys.Encode(keys)
	if err == nil {
		err = r.buckets.publish(ctx, homes.SecretKey(home.Name), encoded)
	}
	if err != nil {
		return metav1.Condition{}, err
	}

	ready := condition(api.ConditionReady, true, api.ReasonAvailable, "the bucket can be listed")
	bucket := bucketkeys.Bucket(home.Spec.S3.Bucket, keys)
	if last, ok := r.answered.Load(home.Name); ok && last.(proof).bucket == bucket && time.Since(last.(proof).at) < homeProbes*r.buckets.pingEvery {
		return ready, nil
	}
	r.answered.Delete(home.Name)
	patient, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	if err := dataplane.PingHome(patient, bucket); err != nil {
		reason, wayOut := diagnose(err)
		if errors.Is(err, dataplane.ErrBucketDenied) {
			wayOut = "Check the keys in the Secret."
		}
		return condition(api.ConditionReady, false, reason, fmt.Sprintf("%.1000v. %s", err, wayOut)), ctx.Err()
	}
	r.answered.Store(home.Name, proof{bucket, time.Now()})
	return ready, nil
}
