package admission

import (
	"iter"
	"slices"

	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// deviceShare is the part of a device's time that Firm floors may fill, unless a backend allows more of its own.
const deviceShare = 90

// deviceOf is b's device with nothing booked.
func deviceOf(b *api.StorageBackend) placement.Device {
	m := Binding(b)
	if m == nil {
		return placement.Device{}
	}
	share := min(max(ptr.Deref(b.Spec.RealTimeShare.Max, 0), deviceShare), ptr.Deref(b.Status.DeliveredPercent, 100))
	return placement.Device{Speeds: speedsOf(m.Read, m.ParallelWrite), Wire: ratesOf(m.Wire), Nodes: 1, Share: float64(share) / 100}
}

// flushesOn is the number a second that the Firm floors on b make, but for one volume's.
func flushesOn(b *api.StorageBackend, except string) (perSecond float64) {
	for _, f := range b.Status.Flushes {
		if f.Volume != except && slices.ContainsFunc(b.Status.Reservations, func(r api.Reservation) bool { return r.Volume == f.Volume && !r.Soft }) {
			perSecond += float64(f.PerSecond)
		}
	}
	return perSecond
}

// neighbours are those of some backends, other than b, whose floors count against b's device.
func neighbours(b *api.StorageBackend, backends []api.StorageBackend) iter.Seq[*api.StorageBackend] {
	return func(yield func(*api.StorageBackend) bool) {
		m := Binding(b)
		if m == nil || b.Status.Device == "" {
			return
		}
		for i := range backends {
			other := &backends[i]
			if other.Status.Device != b.Status.Device || other.Name == b.Name {
				continue
			}
			if !m.Settled && StatesRates(other) {
				// Its floors rest on its administrator's word, which these figures cannot overrule.
				continue
			}
			if !yield(other) {
				return
			}
		}
	}
}

// Beside adds to b's room what all but one volume have booked on the other backends of its device. They are found among some that may include b.
func Beside(room placement.Room, b *api.StorageBackend, backends []api.StorageBackend, except string) placement.Room {
	m := Binding(b)
	if m == nil || b.Status.Device == "" {
		return room
	}
	nodes := map[string]bool{b.Spec.Disk.Node: true}
	for other := range neighbours(b, backends) {
		nodes[other.Spec.Disk.Node] = true
		for j := range other.Status.Reservations {
			if held := &other.Status.Reservations[j]; held.Volume != except {
				room.Device = room.Device.With(Booking(held))
			}
		}
		room.Device.Flushes += flushesOn(other, except) * m.Flush.Seconds()
	}
	room.Device.Nodes = len(nodes)
	return room
}

// Among is Backend, with what is booked on its device by the other backends.
func Among(b *api.StorageBackend, backends []api.StorageBackend, zone, volume string) placement.Backend {
	view := Backend(b, zone, volume)
	view.Room = Beside(view.Room, b, backends, volume)
	return view
}
