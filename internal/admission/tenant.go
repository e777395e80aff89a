package admission

import (
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// A Tenant is a namespace that asks for floors. The zero value is Sluice itself, which
// repairs and drains volumes wherever there is room.
type Tenant struct {
	namespace string
	// allowance has nothing booked.
	allowance placement.Allowance
	// reading is set where each replica of the volume carries floors of its own.
	reading bool
}

// TenantOf has the default allowance for each kind of floor that none of the namespace's quotas bounds.
func TenantOf(namespace string, quotas []api.QoSQuota) Tenant {
	if namespace == "" {
		return Tenant{}
	}
	t := Tenant{namespace: namespace, allowance: placement.Allowance{Bandwidth: true, IOPS: true}}
	for i := range quotas {
		if q := &quotas[i]; q.Namespace == namespace {
			t.allowance.Bandwidth = t.allowance.Bandwidth && q.Spec.Bandwidth == nil
			t.allowance.IOPS = t.allowance.IOPS && q.Spec.IOPS == nil
		}
	}
	return t
}

// Attaching is t for an attach of a ReadOnlyMany volume, or a move of a large one. That has been admitted
// with its floors, so they fit once even if they are beyond today's allowance.
func (t Tenant) Attaching(c api.Contract, access api.Access) Tenant {
	t.allowance.Promised, t.reading = Floors(c), access == api.AccessRead
	return t
}

// BeyondAllowance reports whether one volume, with a booking on each of some backends, is by itself more than the default allowance of any.
func BeyondAllowance(booking placement.Booking, backends []*api.StorageBackend) bool {
	return slices.ContainsFunc(backends, func(b *api.StorageBackend) bool {
		room := atFullSpeed(b).With(booking)
		for _, other := range backends {
			if other != b && b.Status.Device != "" && other.Status.Device == b.Status.Device {
				room.Device = room.Device.With(booking)
			}
		}
		return room.BeyondAllowance()
	})
}

// Confine gives b's room the tenant's allowance, less what its other volumes have booked, and flush,
// on b and on the rest of its device. Those backends are found among some that may include b.
func (t Tenant) Confine(room placement.Room, b *api.StorageBackend, backends []api.StorageBackend, volume string) placement.Room {
	if t.namespace == "" {
		return room
	}
	room.Allowance = t.allowance
	room = room.WithOwnFlushes(flushers(b, backends, volume, volume)[t.namespace])
	if !t.allowance.Bandwidth && !t.allowance.IOPS {
		return room
	}
	for i := range b.Status.Reservations {
		if held := &b.Status.Reservations[i]; held.Namespace == t.namespace && held.Volume != volume {
			room = room.WithOwn(Booking(held))
		}
	}
	for other := range neighbours(b, backends) {
		for i := range other.Status.Reservations {
			if held := &other.Status.Reservations[i]; held.Namespace == t.namespace && (held.Volume != volume || t.reading) {
				room = room.WithOwnOnDevice(Booking(held))
			}
		}
	}
	return room
}

// Among is the function Among, within the tenant's allowance.
func (t Tenant) Among(b *api.StorageBackend, backends []api.StorageBackend, zone, volume string) placement.Backend {
	view := Among(b, backends, zone, volume)
	view.Room = t.Confine(view.Room, b, backends, volume)
	return view
}
