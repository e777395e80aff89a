package workflow

import (
	"cmp"
	"context"
	"errors"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/selection"
	"k8s.io/apimachinery/pkg/util/sets"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// The cache's indexes.
const (
	byWorkflow      = "workflow"
	placementsByTag = "workflow-tag"
)

// Cached selects the only Jobs and pods that the manager's cache needs.
func Cached() cache.ByObject {
	ours, _ := labels.NewRequirement(runLabel, selection.Exists, nil) // The key is valid.
	return cache.ByObject{Label: labels.NewSelector().Add(*ours)}
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=workflows,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=workflows/status,verbs=update
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=cacheplacements,verbs=list;watch;create;delete
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=homeservers,verbs=get;list;watch
// +kubebuilder:rbac:groups=batch,resources=jobs,verbs=get;list;watch
// +kubebuilder:rbac:groups="",resources=pods,verbs=list;watch
// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get;list;watch
// +kubebuilder:rbac:groups="",resources=resourcequotas,verbs=list;watch

// Add has each replica run the Workflows of its shards.
func Add(ctx context.Context, mgr manager.Manager, c kube.Cluster, config Config) error {
	r := &reconciler{Config: config, Cluster: c}
	b := builder.ControllerManagedBy(mgr).Named("workflow").
		Watches(&api.Workflow{}, r.soon(func(w client.Object) (client.ObjectKey, bool) { return client.ObjectKeyFromObject(w), true }))
	err := mgr.GetFieldIndexer().IndexField(ctx, &api.VolumePlacement{}, placementsByTag, func(object client.Object) []string {
		if claim := object.(*api.VolumePlacement).Spec.Claim; claim != nil {
			if _, tag, ok := parseName(claim.Name); ok {
				return []string{claim.Namespace + "/" + tag}
			}
		}
		return nil
	})
	for _, kind := range []client.Object{&batchv1.Job{}, &corev1.Pod{}, &api.QoSVolume{}, &api.CachePlacement{}} {
		b.Watches(kind, r.soon(workflowOf))
		err = errors.Join(err, mgr.GetFieldIndexer().IndexField(ctx, kind, byWorkflow, func(object client.Object) []string {
			if key, ok := workflowOf(object); ok {
				return []string{key.String()}
			}
			return nil
		}))
	}
	return errors.Join(err, c.Member.Share(b, ownership.Shared{Reconciler: r, Workers: 4, In: r.inShards, Untimed: true}))
}

// soon waits a moment, so that one pass and one write serve many events.
func (r *reconciler) soon(keyOf func(client.Object) (client.ObjectKey, bool)) handler.EventHandler {
	return kube.Transitions(func(_ context.Context, was, now client.Object, q kube.Queue) {
		if key, ok := keyOf(cmp.Or(now, was)); ok {
			q.AddAfter(reconcile.Request{NamespacedName: key}, min(r.Tick/2, 100*time.Millisecond))
		}
	})
}

// inShards names the Workflows of caches too. Those have no namespace, so the
// garbage collector would not remove one that outlived its Workflow.
func (r *reconciler) inShards(ctx context.Context, shards []balance.Shard) (requests []reconcile.Request, err error) {
	var workflows api.WorkflowList
	var caches api.CachePlacementList
	err = errors.Join(r.List(ctx, &workflows, client.UnsafeDisableDeepCopy), r.List(ctx, &caches, client.UnsafeDisableDeepCopy))
	gained := sets.New(shards...)
	add := func(key client.ObjectKey, ok bool) {
		if ok && gained.Has(ownership.ShardOf(key)) {
			requests = append(requests, reconcile.Request{NamespacedName: key})
		}
	}
	for i := range workflows.Items {
		add(client.ObjectKeyFromObject(&workflows.Items[i]), true)
	}
	for i := range caches.Items {
		add(workflowOf(&caches.Items[i]))
	}
	return requests, err
}
