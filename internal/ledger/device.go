package ledger

import (
	"context"
	"slices"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// checkDevice returns ErrStale if p's next floors do not fit beside all that is booked on a backend's device.
//
// That is in several books, and no write covers two. So it is checked again after the reservation has been written:
// of two that race, the later to check sees the other. Both may give up, but both cannot go on.
func (l Ledger) checkDevice(ctx context.Context, book Book, p *api.VolumePlacement, next placement.Booking) error {
	seen, isBackend := book.(Backend)
	if !isBackend || next.Soft || !next.HasFloor() || seen.Status.Device == "" || admission.Binding(seen.StorageBackend) == nil {
		return nil
	}
	var all api.StorageBackendList
	if err := l.Live.List(ctx, &all, client.MatchingFields{api.DeviceField: seen.Status.Device}); err != nil {
		return err
	}
	i := slices.IndexFunc(all.Items, func(b api.StorageBackend) bool { return b.Name == seen.Name })
	if i < 0 {
		return ErrStale
	}
	b := Backend{&all.Items[i]}
	var room placement.Room
	if p.Spec.ReadOnlyMany && volume.Writers(p.Spec.Grants) == 0 {
		// Each replica carries readers of its own.
		room = admission.Beside(b.StorageBackend, all.Items, p.Name, "")
	} else {
		// A replica on its way out does not keep its successor from being made.
		nodes := map[string]bool{b.Spec.Disk.Node: true}
		for i := range all.Items {
			if find(Backend{&all.Items[i]}, p.Name) != nil {
				nodes[all.Items[i].Spec.Disk.Node] = true
			}
		}
		room = admission.Beside(b.StorageBackend, all.Items, p.Name, p.Name).Times(min(len(nodes), volume.Copies(p)))
	}
	room = l.Tenant.Confine(room, b.StorageBackend, all.Items, p.Name)
	old := b.Owed(p)
	if old.Size, next.Size = 0, 0; !room.Admits(old, next) {
		return ErrStale
	}
	return nil
}

// checkNeighbours returns ErrStale if some more bytes of a disk no longer fit, because backends on the
// same filesystem have taken the room since the agent worked out the capacity.
func (l Ledger) checkNeighbours(ctx context.Context, book Book, more placement.Bytes) error {
	b, isBackend := book.(Backend)
	if !isBackend || more <= 0 || b.Spec.Capacity != nil || b.Status.Space == nil || len(b.Status.Space.SharedWith) == 0 {
		return nil
	}
	since := -placement.Bytes(b.Status.Space.ReservedByOthers.Value())
	for _, name := range b.Status.Space.SharedWith {
		other := Backend{&api.StorageBackend{}}
		if err := l.Live.Get(ctx, client.ObjectKey{Name: name}, other.StorageBackend); client.IgnoreNotFound(err) != nil {
			return err
		}
		since += admission.Footprint(other.StorageBackend)
	}
	if since > 0 && more > b.Room().Space()-since {
		return ErrStale
	}
	return nil
}
