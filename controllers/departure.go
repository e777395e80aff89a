package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// taintMarks are the taints that come before a drain, with or without a cordon.
var taintMarks = map[string]placement.Stay{
	"karpenter.sh/disrupted":         placement.Departing,
	"karpenter.sh/disruption":        placement.Departing, // before Karpenter 1.0
	"ToBeDeletedByClusterAutoscaler": placement.Departing,
	// An upgrade of an EKS node group puts it on all the old nodes at once.
	"eks.amazonaws.com/nodegroup": placement.Cordoned,
}

func markOfTaint(taint corev1.Taint) placement.Stay {
	// Users give that key to their own taints too.
	if mark := taintMarks[taint.Key]; mark != placement.Cordoned || taint.Value == "unschedulable" {
		return mark
	}
	return placement.Staying
}

// markOf is what a Node, which may be nil, says of its own future.
func markOf(node *corev1.Node) placement.Stay {
	if node == nil || kube.Deleting(node) {
		return placement.Departing
	}
	mark := placement.Staying
	if node.Spec.Unschedulable {
		mark = placement.Cordoned
	}
	for _, taint := range node.Spec.Taints {
		mark = max(mark, markOfTaint(taint))
	}
	return mark
}

// markOn is markOf for a node's name, which is empty for a bucket.
func markOn(ctx context.Context, from client.Reader, name string) (placement.Stay, error) {
	if name == "" {
		return placement.Staying, nil
	}
	var node corev1.Node
	if err := from.Get(ctx, kube.Named(name), &node, client.UnsafeDisableDeepCopy); err != nil {
		return placement.Departing, client.IgnoreNotFound(err)
	}
	return markOf(&node), nil
}

// drainOf is what the guard has seen of the node of a backend, which may be nil.
func drainOf(b *api.StorageBackend) placement.Stay {
	if b == nil {
		return placement.Staying
	}
	switch draining := meta.FindStatusCondition(b.Status.Conditions, api.ConditionNodeDraining); {
	case draining == nil:
		return placement.Staying
	case draining.Reason == api.ReasonRemoval:
		return placement.Departing
	}
	return placement.Drained
}

// prospectOf is what a new replica on b could expect of its node. A drain that has
// been called off does not count, or two such nodes would each wait for the other.
func (c cluster) prospectOf(ctx context.Context, b *api.StorageBackend) (placement.Stay, error) {
	mark, err := markOn(ctx, c, b.Spec.Disk.Node)
	if mark == placement.Staying {
		return mark, err
	}
	return max(mark, drainOf(b)), err
}

// changeOf lets through only the updates that change one fact about an object.
func changeOf[T client.Object, F comparable](fact func(T) F) predicate.Predicate {
	return predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool { return fact(e.ObjectOld.(T)) != fact(e.ObjectNew.(T)) }}
}

// watchDepartures wakes the volumes on a node whose future has changed, and those that it might help.
func (r *placementReconciler) watchDepartures(b *builder.Builder) {
	b.Watches(&corev1.Node{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, node client.Object) (requests []reconcile.Request) {
		backends, _ := r.backendsIn(ctx, backendsByNode, node.GetName()) // A cache that has started does not fail.
		for i := range backends {
			requests = slices.Concat(requests, r.placementsIn(ctx, placementsByBackend, backends[i].Name), r.placementsIn(ctx, placementsWanting, anyNamespace))
		}
		return requests
	}), builder.WithPredicates(changeOf(markOf)))
	b.Watches(&api.StorageBackend{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, b client.Object) []reconcile.Request {
		return r.placementsIn(ctx, placementsByBackend, b.GetName())
	}), builder.WithPredicates(changeOf(drainOf)))
}
