package controllers

import (
	"context"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// onDeviceOf returns the backends that share b's budget, if it has one. They are the cache's own.
func (c cluster) onDeviceOf(ctx context.Context, b *api.StorageBackend) ([]api.StorageBackend, error) {
	if b.Status.Device == "" || admission.Binding(b) == nil {
		return nil, nil
	}
	return c.backendsIn(ctx, backendsByDevice, b.Status.Device)
}

// readersRoom is b's room without what a shared volume has booked there. Its readers on the device's other backends count.
func (c cluster) readersRoom(ctx context.Context, b *api.StorageBackend, volume string) (placement.Room, error) {
	others, err := c.onDeviceOf(ctx, b)
	return admission.Beside(admission.Room(b, volume), b, others, ""), err
}

// deviceEvents wakes the backends on a device when what one of them takes of it has changed.
func (r *backendReconciler) deviceEvents() handler.EventHandler {
	wake := func(ctx context.Context, b *api.StorageBackend, q queue) {
		for _, request := range r.backendRequests(ctx, backendsByDevice, b.Status.Device) {
			q.Add(request)
		}
	}
	return handler.Funcs{
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q queue) {
			was, now := e.ObjectOld.(*api.StorageBackend), e.ObjectNew.(*api.StorageBackend)
			if was.Status.Device != now.Status.Device || !slices.Equal(was.Status.Flushes, now.Status.Flushes) || !slices.Equal(firmFloors(was), firmFloors(now)) {
				wake(ctx, was, q)
				wake(ctx, now, q)
			}
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, q queue) { wake(ctx, e.Object.(*api.StorageBackend), q) },
	}
}

func firmFloors(b *api.StorageBackend) (floors []placement.Booking) {
	for i := range b.Status.Reservations {
		if held := admission.Booking(&b.Status.Reservations[i]); held.HasFloor() && !held.Soft {
			floors = append(floors, held)
		}
	}
	return floors
}

// compareStated says in b's status whether its disk bears out the figures in its spec.
func compareStated(b *api.StorageBackend) {
	switch findings, compared := admission.Refuted(b); {
	case !compared:
		meta.RemoveStatusCondition(&b.Status.Conditions, api.ConditionAsStated)
	case len(findings) == 0:
		kube.SetConditions(&b.Status.Conditions, b.Generation, kube.Condition(api.ConditionAsStated, true, api.ReasonConfirmed, "what is measured of the disk bears out the stated figures"))
	default:
		kube.SetConditions(&b.Status.Conditions, b.Generation, kube.Condition(api.ConditionAsStated, false, api.ReasonRefuted,
			strings.Join(findings, "; ")+". Volumes are admitted by what is measured. Correct the spec, or leave those figures out."))
	}
}
