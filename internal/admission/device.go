package admission

import (
	"iter"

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
	share := min(shareOfDevice(b), float64(ptr.Deref(b.Status.DeliveredPercent, 100))/100)
	return placement.Device{Speeds: speedsOf(m.Read, m.ParallelWrite), Wire: ratesOf(m.Wire), Nodes: 1, Share: share}
}

func shareOfDevice(b *api.StorageBackend) float64 {
	return float64(max(ptr.Deref(b.Spec.RealTimeShare.Max, 0), deviceShare)) / 100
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

// Beside is Room, with what is booked on the other backends of b's device too. They are found among some
// that may include b. One volume is left out on b, and one on the others.
func Beside(b *api.StorageBackend, backends []api.StorageBackend, exceptHere, exceptThere string) placement.Room {
	room := booked(b, exceptHere)
	if Binding(b) == nil {
		return room
	}
	nodes := map[string]bool{b.Spec.Disk.Node: true}
	for other := range neighbours(b, backends) {
		nodes[other.Spec.Disk.Node] = true
		for j := range other.Status.Reservations {
			if held := &other.Status.Reservations[j]; held.Volume != exceptThere {
				room.Device = room.Device.With(Booking(held))
			}
		}
	}
	room.Device.Nodes = len(nodes)
	room.Device.Flushes = sureFlushes(room.Device, flushers(b, backends, exceptHere, exceptThere))
	return room
}

// Among is Backend, with what is booked on its device by the other backends.
func Among(b *api.StorageBackend, backends []api.StorageBackend, zone, volume string) placement.Backend {
	return backendWith(b, zone, Beside(b, backends, volume, volume))
}
