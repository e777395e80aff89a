package placement

import (
	"math"
	"slices"
)

// defaultPart is how much of what a backend or a device can reserve goes to a namespace that has no QoSQuota.
const defaultPart = 0.5

// liftAllowance ends a refusal in which an allowance had a part.
const liftAllowance = " A namespace's floors may take half of what a backend can reserve, unless an administrator gives it a QoSQuota for that kind of floor."

// An Allowance keeps one namespace from booking all of a backend. The zero value bounds nothing.
type Allowance struct {
	// Bandwidth and IOPS are set for the kinds of floor that it bounds.
	Bandwidth, IOPS bool
	// Booked is the part of the backend's time that the namespace's floors take, Soft ones
	// too. OnDevice is the part of the device's time that its Firm ones take, with their flushes.
	Booked, OnDevice float64
	// Promised are floors that it allows in any case, while the namespace has no others here.
	Promised Resources
}

// WithOwn counts against r's allowance a booking of the namespace that r has already.
func (r Room) WithOwn(b Booking) Room {
	r.Allowance.Booked += r.part(b)
	return r.WithOwnOnDevice(b)
}

// WithOwnOnDevice is WithOwn for a booking on another backend of the device.
func (r Room) WithOwnOnDevice(b Booking) Room {
	r.Allowance.OnDevice += r.Device.With(b).Firm - r.Device.Firm
	return r
}

// A Use is the parts of a device's time that one namespace's Firm floors take, and their flushes.
type Use struct {
	Firm, Flushes float64
	// Unbounded is set if the allowance does not bound those floors, and so not their flushes either.
	Unbounded bool
}

// Sure is the part of d's time that a namespace keeps against others, if its Firm floors take
// so much. They come first. Flushes have what they leave of its allowance, unless that is promised to others.
func (d Device) Sure(firm float64) float64 {
	return max(firm, min(defaultPart*d.Share, d.Share-d.Firm+firm))
}

// SureFlushes is as much of a namespace's flushes as counts against others. The rest gives way to their floors.
func (d Device) SureFlushes(u Use) float64 {
	if u.Unbounded {
		return u.Flushes
	}
	return min(u.Flushes, d.Sure(u.Firm)-u.Firm)
}

// BeyondAllowance reports whether all that is booked in r is more than one namespace is allowed by default.
func (r Room) BeyondAllowance() bool {
	return r.Firm+r.Soft > defaultPart*r.Share+1000*slack || r.Device.Firm > defaultPart*r.Device.Share+1000*slack
}

// WithOwnFlushes is r as a namespace finds it, against which all of its own flushes count.
func (r Room) WithOwnFlushes(u Use) Room {
	r.Device.Flushes += u.Flushes - r.Device.SureFlushes(u)
	r.Allowance.OnDevice += u.Flushes
	return r
}

func (r Room) confined() bool { return r.Allowance.Bandwidth || r.Allowance.IOPS }

// allowed are the highest floors that the allowance leaves, whatever room there is.
func (r Room) allowed() Resources {
	a, most := r.Allowance, Resources{Bandwidth: math.MaxInt64, IOPS: math.MaxInt64}
	if !r.confined() {
		return most
	}
	left := r.speeds().nominalFloorsIn(defaultPart*r.Share-a.Booked, r.asker.readPercent)
	if d := r.Device; d.measured() && !r.asker.soft {
		left = left.lower(d.floorsIn((defaultPart*d.Share-a.OnDevice)/float64(max(r.asker.copies, 1)), r.asker.readPercent))
	}
	if a.Booked+a.OnDevice > 0 {
		a.Promised = Resources{}
	}
	if a.Bandwidth {
		most.Bandwidth = max(left.Bandwidth, a.Promised.Bandwidth)
	}
	if a.IOPS {
		most.IOPS = max(left.IOPS, a.Promised.IOPS)
	}
	return most
}

// lifted is r for a namespace that has a QoSQuota.
func (r Room) lifted() Room {
	r.Allowance = Allowance{}
	return r
}

// heldBack reports whether r has less for a demand than it would have without its allowance.
func (r Room) heldBack(demand Resources) bool {
	return r.Free().lower(demand) != r.lifted().Free().lower(demand)
}

// weighing returns what must be free on some backends, and those as they are to be asked.
// Soft floors need no room, but they do need an allowance.
func (c Contract) weighing(backends []Backend) (Resources, []Backend) {
	if !c.Soft || !slices.ContainsFunc(backends, Backend.confined) {
		return c.needs(), backends
	}
	backends = slices.Clone(backends)
	for i := range backends {
		backends[i].asker.soft = true
	}
	return c.Demand(), backends
}

// allowanceNote is liftAllowance if that would give a demand more on any of some backends.
func allowanceNote(demand Resources, backends []Backend) string {
	if slices.ContainsFunc(backends, func(b Backend) bool { return b.Unfit == "" && b.heldBack(demand) }) {
		return liftAllowance
	}
	return ""
}

// fitsLifted reports whether n nodes would have room for a demand but for the allowance.
func fitsLifted(demand Resources, backends []Backend, n int) bool {
	backends = slices.Clone(backends)
	for i := range backends {
		backends[i].Room = backends[i].lifted()
	}
	return nodesWith(demand, backends) >= n
}
