package placement

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
)

const (
	// retryRefused is how long reports of more room are gathered before the refused
	// volumes are tried again, so that a burst of them costs one pass over them.
	retryRefused = 100 * time.Millisecond
	// refreshFigures is how long refusals may quote more room than is left. It
	// spares them a write for each admission of another volume.
	refreshFigures = 5 * time.Second
)

// backendEvents wakes only the placements that a change of a backend concerns.
func (r *reconciler) backendEvents() handler.EventHandler {
	var retry, refresh alarm
	return kube.Transitions(func(ctx context.Context, was, now *api.StorageBackend, q kube.Queue) {
		was = cmp.Or(was, &api.StorageBackend{})
		now = cmp.Or(now, &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: was.Name}})
		wakeRestamped(was.Status.Reservations, now.Status.Reservations, q)
		changed := changedForReplicas(was, now)
		if changed {
			index.PlacementsByBackend.Wake(ctx, r, now.Name, q)
		}

		wakeRefused := func() { placementsWanting.Wake(context.WithoutCancel(ctx), r, index.Any, q) }
		old, room := ledger.Backend{StorageBackend: was}.Room(), ledger.Backend{StorageBackend: now}.Room()
		before, after := old.Free(), room.Free()
		// A volume that asks for a change, or for more of its allowance, may be helped though no more is free.
		eased := now.Status.FirmPercent < was.Status.FirmPercent || room.Soft < old.Soft || !slices.Equal(was.Status.Flushes, now.Status.Flushes)
		switch {
		case changed || eased || !before.Covers(after) || !maps.Equal(was.Labels, now.Labels):
			retry.set(retryRefused, wakeRefused)
		case before != after:
			refresh.set(refreshFigures, wakeRefused)
		}
	})
}

// An alarm rings once for all the times that it is set before it rings.
type alarm struct{ pending atomic.Bool }

func (a *alarm) set(after time.Duration, ring func()) {
	if a.pending.CompareAndSwap(false, true) {
		time.AfterFunc(after, func() {
			a.pending.Store(false)
			ring()
		})
	}
}

// changedForReplicas reports whether a change of a backend concerns the volumes that it has.
func changedForReplicas(was, now *api.StorageBackend) bool {
	return was.UID != now.UID || was.Generation != now.Generation || was.Readiness() != now.Readiness() || was.Full() != now.Full() ||
		was.Proven() != now.Proven() || was.Status.Address != now.Status.Address || was.Status.Availability != now.Status.Availability ||
		!equality.Semantic.DeepEqual(was.Status.Measured, now.Status.Measured)
}

// quotaEvents wakes the placements that a change of a quota concerns.
func (r *reconciler) quotaEvents() handler.EventHandler {
	return kube.Transitions(func(ctx context.Context, was, now *api.QoSQuota, q kube.Queue) {
		namespace := cmp.Or(now, was).Namespace
		was, now = cmp.Or(was, &api.QoSQuota{}), cmp.Or(now, &api.QoSQuota{})
		wakeRestamped(was.Status.Reservations, now.Status.Reservations, q)
		concerned := placementsWanting
		if was.Status.Used == nil {
			// One that was admitted while the quota was being counted may be missing from it.
			concerned = placementsByNamespace
		}
		concerned.Wake(ctx, r, namespace, q)
	})
}

// wakeRestamped has each reservation that has come, gone or changed checked
// against its placement.
func wakeRestamped(was, now []api.Reservation, q kube.Queue) {
	old := make(map[string]*api.Reservation, len(was))
	for i := range was {
		old[was[i].Volume] = &was[i]
	}
	for _, held := range now {
		if before := old[held.Volume]; before == nil || *before != held {
			q.Add(reconcile.Request{NamespacedName: kube.Named(held.Volume)})
		}
		delete(old, held.Volume)
	}
	for name := range old {
		q.Add(reconcile.Request{NamespacedName: kube.Named(name)})
	}
}
