package kube

import (
	"context"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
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

// Wakes asks for a reconcile of the one name that an object leads to, as Requests does.
func Wakes[T client.Object](name func(T) string) handler.EventHandler {
	return handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []reconcile.Request { return Requests(name(o.(T))) })
}

// Transitions gives each event as the object before and after it, which is nil where there was or is none.
func Transitions[T client.Object](changed func(ctx context.Context, was, now T, q Queue)) handler.EventHandler {
	var none T
	return handler.Funcs{
		CreateFunc: func(ctx context.Context, e event.CreateEvent, q Queue) { changed(ctx, none, e.Object.(T), q) },
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q Queue) {
			changed(ctx, e.ObjectOld.(T), e.ObjectNew.(T), q)
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, q Queue) { changed(ctx, e.Object.(T), none, q) },
	}
}
