package backend

import (
	"context"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// deviceEvents wakes the backends on a device when what one of them takes of it has changed.
func (r *reconciler) deviceEvents() handler.EventHandler {
	wake := func(ctx context.Context, b *api.StorageBackend, q kube.Queue) {
		index.BackendsByDevice.Wake(ctx, r, b.Status.Device, q)
	}
	return handler.Funcs{
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q kube.Queue) {
			was, now := e.ObjectOld.(*api.StorageBackend), e.ObjectNew.(*api.StorageBackend)
			if was.Status.Device != now.Status.Device || !slices.Equal(was.Status.Flushes, now.Status.Flushes) || !slices.Equal(firmFloors(was), firmFloors(now)) {
				wake(ctx, was, q)
				wake(ctx, now, q)
			}
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, q kube.Queue) {
			wake(ctx, e.Object.(*api.StorageBackend), q)
		},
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
