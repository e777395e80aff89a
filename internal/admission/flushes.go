package admission

import (
	"cmp"
	"maps"
	"slices"

	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// flushers has each namespace's use of b's device, or nothing if no Firm floor there flushes. The arguments are those of Beside.
func flushers(b *api.StorageBackend, backends []api.StorageBackend, exceptHere, exceptThere string) map[string]placement.Use {
	m, all := Binding(b), slices.AppendSeq([]*api.StorageBackend{b}, neighbours(b, backends))
	if m == nil || !slices.ContainsFunc(all, func(b *api.StorageBackend) bool { return len(b.Status.Flushes) > 0 }) {
		return nil
	}
	uses, rooms, empty, except, shared := map[string]placement.Use{}, map[string]placement.Room{}, atFullSpeed(b), exceptHere, false
	for _, each := range all {
		perSecond := map[string]int64{}
		for _, f := range each.Status.Flushes {
			perSecond[f.Volume] = f.PerSecond
		}
		for i := range each.Status.Reservations {
			if held := &each.Status.Reservations[i]; held.Volume != except && isFirm(held) {
				use := uses[held.Namespace]
				use.Firm += empty.Device.With(Booking(held)).Firm
				use.Flushes += float64(perSecond[held.Volume]) * m.Flush.Seconds()
				uses[held.Namespace], rooms[held.Namespace] = use, cmp.Or(rooms[held.Namespace], empty).With(Booking(held))
				shared = shared || each != b
			}
		}
		except = exceptThere
	}
	for namespace, use := range uses {
		// A floor's pressure reaches only its own backends. So flushes on another would not give way
		// to a floor that is admitted here, nor those here to one that it crowds out on another.
		use.Unbounded = shared || namespace == "" || slices.Contains(b.Status.QuotaNamespaces, namespace) || rooms[namespace].BeyondAllowance()
		uses[namespace] = use
	}
	return uses
}

func isFirm(r *api.Reservation) bool { return !r.Soft && Booking(r).HasFloor() }

// atFullSpeed is b with nothing booked, and not in a slow spell.
func atFullSpeed(b *api.StorageBackend) placement.Room {
	s := speeds(b)
	room := placement.Room{Rates: s.Rates, ReadRates: s.ReadRates, Device: deviceOf(b), Share: float64(ptr.Deref(b.Spec.RealTimeShare.Max, 0)) / 100}
	room.Device.Share = shareOfDevice(b)
	return room
}

// QuotaNamespaces are those that have a Firm floor on b for which one of some quotas replaces the allowance.
func QuotaNamespaces(b *api.StorageBackend, quotas []api.QoSQuota) (namespaces []string) {
	for i := range b.Status.Reservations {
		if held := &b.Status.Reservations[i]; held.Namespace != "" && isFirm(held) && !slices.Contains(namespaces, held.Namespace) {
			if a := TenantOf(held.Namespace, quotas).allowance; !a.Bandwidth && !held.Bandwidth.IsZero() || !a.IOPS && held.IOPS > 0 {
				namespaces = append(namespaces, held.Namespace)
			}
		}
	}
	slices.Sort(namespaces)
	return namespaces
}

// sureFlushes is the part of a device's time that flushes keep from any namespace.
func sureFlushes(d placement.Device, uses map[string]placement.Use) (part float64) {
	// The order keeps the rounding, and so the figures in a status, the same each time.
	for _, namespace := range slices.Sorted(maps.Keys(uses)) {
		part += d.SureFlushes(uses[namespace])
	}
	return part
}

// Allotments are what b's I/O scheduler is to keep for each namespace that has Firm floors there.
// That is no less than admission holds against the others. A backend that is not measured has none.
func Allotments(b *api.StorageBackend) map[string]scheduler.Allotment {
	m := Binding(b)
	if m == nil {
		return nil
	}
	// The scheduler has one backend's prices, and gives out all of the time, of which floors may book only a share.
	empty := placement.Device{Speeds: speedsOf(m.Read, m.Write), Share: shareOfDevice(b)}
	device, firm, volumes := empty, map[string]float64{}, map[string][]string{}
	for i := range b.Status.Reservations {
		held := &b.Status.Reservations[i]
		booking := Booking(held)
		if device = device.With(booking); held.Namespace != "" && isFirm(held) {
			firm[held.Namespace] += empty.With(booking).Firm
			volumes[held.Namespace] = append(volumes[held.Namespace], held.Volume)
		}
	}
	// Flushes beyond an allowance have only what all floors, and the flushes within allowances, leave.
	uses, within, spare := flushers(b, nil, "", ""), map[string]float64{}, device.Share-device.Firm
	for namespace, part := range firm {
		within[namespace] = device.SureFlushes(placement.Use{Firm: part, Flushes: uses[namespace].Flushes})
		spare -= within[namespace]
	}
	allotments := map[string]scheduler.Allotment{}
	for namespace, part := range firm {
		sure := device.Sure(part)
		if use := uses[namespace]; use.Unbounded {
			sure = max(sure, part+min(use.Flushes, within[namespace]+spare))
		}
		allotments[namespace] = scheduler.Allotment{Volumes: volumes[namespace], Part: sure / device.Share}
	}
	return allotments
}
