package kube

import (
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// Queue is a reconciler's queue.
type Queue = workqueue.TypedRateLimitingInterface[reconcile.Request]

// Requests asks for a reconcile of the objects with these names, which have no namespace. It passes over an empty name.
func Requests(names ...string) (requests []reconcile.Request) {
	for _, name := range names {
		if name != "" {
			requests = append(requests, reconcile.Request{NamespacedName: Named(name)})
		}
	}
	return requests
}

// OnChange passes over the updates that leave a part of an object as it is.
func OnChange[T client.Object, Part any](part func(T) Part) predicate.Predicate {
	return predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
		return e.ObjectOld.GetUID() != e.ObjectNew.GetUID() || !equality.Semantic.DeepEqual(part(e.ObjectOld.(T)), part(e.ObjectNew.(T)))
	}}
}
