package scheduler

import (
	"testing"
	"time"
)

const slowFlush = 8 * ms

// measuredRig has a disk that does one thing at a time.
func measuredRig() *rig {
	r := newRig(Rates{}, disk{rates: stated, channels: 1, flush: slowFlush})
	r.SetCosts(0, Costs{Read: stated, Write: stated, Flush: slowFlush})
	return r
}

func iopsPercent(percent int64) Contract {
	return Contract{Floor: Rates{IOPS: stated.IOPS * percent / 100}, Firm: true}
}

// startFor starts clients of one tenant, which press while they are behind their floors, as engines have them do.
func (r *rig) startFor(t *Tenant, n int, c Contract, l load) []*client {
	clients := r.startMany(n, c, l)
	for _, cl := range clients {
		cl.flow.SetTenant(t)
		var owed, had float64
		const tick = 20 * ms
		r.every(tick, func() {
			got := float64(cl.flow.Stats(r.now).Ops)
			owed, had = min(max(owed+float64(c.Floor.IOPS)*tick.Seconds()-(got-had), 0), float64(c.Floor.IOPS)/2), got
			switch {
			case c.RealTime:
				r.Press(r.now, cl.flow, Pressure{Latency: MaxLevel})
			case owed > 0:
				r.Press(r.now, cl.flow, Pressure{Floor: MaxLevel})
			default:
				r.Press(r.now, cl.flow, Pressure{})
			}
		})
	}
	return clients
}

func TestATenantKeepsItsFloorWhateverAnotherDoes(t *testing.T) {
	commits, soft := load{size: 4 * kib, depth: 4, sync: true}, iopsPercent(4)
	soft.Firm = false
	for name, c := range map[string]struct {
		volumes  int
		contract Contract
		load     load
		// least is the part of the device's time that those keep.
		least float64
	}{
		"flushes within a floor":        {1, iopsPercent(45), fsyncStorm, 0.45},
		"flushes within many":           {40, iopsPercent(1), commits, 0.45},
		"writes where reads were said":  {4, iopsPercent(45), randomIO, 0.45},
		"flushes within Soft floors":    {10, soft, commits, 0.05},
		"flushes under latency targets": {10, Contract{RealTime: true, Firm: true}, commits, 0.05},
	} {
		t.Run(name, func(t *testing.T) {
			r := measuredRig()
			greedy := r.startFor(&Tenant{Part: 0.5}, c.volumes, c.contract, c.load)
			r.run(2 * sec)
			holder := r.startFor(&Tenant{Part: 0.5}, 1, iopsPercent(45), load{size: 4 * kib, depth: 2})
			r.run(sec)
			parts := r.measure(20*sec, append(holder, greedy...)...)
			between(t, "the floor's part", parts[0], 0.97*0.45, 1)
			theirs := sum(parts[1:])
			if c.load.sync {
				theirs *= float64(slowFlush+r.Cost(0)) / float64(r.Cost(0))
			}
			between(t, "the other tenant's part", theirs, c.least, 1)
			for _, cl := range greedy {
				between(t, "the longest wait", cl.longest.Seconds(), 0, (longestRound + time.Second).Seconds())
			}
		})
	}
}

func TestATenantIsHeldBackOnlyForAnotherThatIsWithinItsPart(t *testing.T) {
	commits := load{size: 4 * kib, depth: 1, sync: true}
	one, small := &Tenant{Part: 0.2}, func() *Tenant { return &Tenant{Part: 0.2} }
	run := func(a, b *Tenant) float64 {
		r := measuredRig()
		return sum(r.measure(20*sec, append(r.startFor(a, 1, iopsPercent(20), commits), r.startFor(b, 1, iopsPercent(20), commits)...)...))
	}
	free := run(nil, nil)
	between(t, "what one tenant's volumes keep", run(one, one)/free, 0.99, 1.01)
	between(t, "what two keep that are both beyond their parts", run(small(), small())/free, 0.97, 1.03)
}

func TestAHeldTenantsVolumeDoesNotStarveItsOthers(t *testing.T) {
	large := bandwidthFloor(5, true)
	large.Floor.IOPS = stated.IOPS / 20
	for name, c := range map[string]struct {
		sibling Contract
		load    load
		least   float64
	}{
		"by flushes":                        {iopsPercent(10), fsyncStorm, 0.2},
		"by large requests":                 {large, stream, 0.2},
		"by large writes in place of reads": {bandwidthFloor(60, true), stream, 0.5 * 20 / 80},
	} {
		t.Run(name, func(t *testing.T) {
			r, held := measuredRig(), &Tenant{Part: 0.5}
			r.startFor(held, 1, c.sibling, c.load)
			modest := r.startFor(held, 1, iopsPercent(20), randomIO)
			// It asks for too little to fall out of its part, and never stops pressing.
			other := r.NewFlow(r.now, iopsPercent(45))
			other.SetTenant(&Tenant{Part: 0.5})
			r.every(20*ms, func() { r.Press(r.now, other, Pressure{Floor: MaxLevel}) })
			r.run(5 * sec)
			between(t, "the other volume's part", r.measure(20*sec, modest...)[0], 0.97*c.least, 0.5)
		})
	}
}
