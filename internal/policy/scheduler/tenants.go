package scheduler

import (
	"slices"
	"time"
)

// overdraft is how far a tenant's use is remembered to be beyond its part, while that troubles nobody.
const overdraft = 50 * time.Millisecond

// An Allotment is the part of the device's time that some volumes' Firm floors are sure of together.
type Allotment struct {
	Volumes []string
	Part    float64
}

// A Tenant is the owner of some flows. Admission cannot foresee all that their Firm floors will cost:
// they may flush, or write where they were to read. Beyond its part, that gives way to other tenants' floors.
type Tenant struct {
	// Part is its Allotment's.
	Part float64
	// paidAt is when its part will have paid for what it has had.
	paidAt time.Duration
	// floorsPaidAt counts only the reads and writes of its floors, which have the first call on its part.
	floorsPaidAt time.Duration
}

// SetTenant says whose a flow is. One that is nobody's is never held back for its tenant's sake.
func (f *Flow[T]) SetTenant(t *Tenant) { f.tenant = t }

// bill charges a request that has a Firm floor's precedence to its tenant, at the measured
// prices. It returns when the flow may start the next one like it, or zero for at once.
func (s *Scheduler[T]) bill(now time.Duration, r *Request[T]) time.Duration {
	t := r.flow.tenant
	if t == nil || s.measured == (Costs{}) {
		return 0
	}
	t.paidAt = max(t.paidAt, now-catchUp) + stretch(s.device.cost(r.kind, r.bytes), t.Part)
	if t.paidAt <= now {
		return 0
	}
	// Two that are both beyond their parts have no claim on each other. They would leave the device idle.
	wronged := func(f *Flow[T]) bool { return f.pressesFirmly() && (f.tenant == nil || f.tenant.paidAt <= now) }
	if !slices.ContainsFunc(s.squeeze.pressing, wronged) {
		t.paidAt = min(t.paidAt, now+overdraft)
		return 0
	}
	t.paidAt = min(t.paidAt, now+longestRound)
	return t.paidAt
}

// billFloor is bill for a read or a write within a Firm floor. It returns the time before which the floor
// is not due again. The tenant's flushes, and what its pressure has gained it, never put that off.
func (s *Scheduler[T]) billFloor(now time.Duration, r *Request[T]) time.Duration {
	f, t := r.flow, r.flow.tenant
	if t == nil {
		return 0
	}
	held, cost := s.bill(now, r) > now, s.device.cost(r.kind, r.bytes)
	t.floorsPaidAt = min(max(t.floorsPaidAt, now-catchUp)+stretch(cost, t.Part), t.paidAt)
	if !held || t.floorsPaidAt <= now {
		return 0
	}
	// The floors alone are beyond the part. Each keeps its proportion of that, however large the others' requests are.
	var floors float64
	for _, each := range s.holders {
		if each.tenant == t && each.floors == &s.firm {
			floors += each.floor
		}
	}
	return min(t.floorsPaidAt, max(f.due, now-catchUp)+stretch(cost, t.Part*f.floor/floors))
}
