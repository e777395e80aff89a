package scheduler

import (
	"testing"
	"time"
)

var (
	iopsFloor  = Contract{Floor: Rates{IOPS: stated.IOPS * 60 / 100}, Firm: true}
	neighbours = map[string]load{"streams": stream, "random": randomIO, "fsync": fsyncStorm}
)

func TestFloorHoldsBesideGreedyNeighbours(t *testing.T) {
	holders := map[string]struct {
		contract Contract
		load     load
		gap      time.Duration
	}{
		"stream":        {contract: bandwidthFloor(60, true), load: stream},
		"one at a time": {contract: bandwidthFloor(60, true), load: load{size: 128 * kib, depth: 1}},
		"with gaps":     {contract: bandwidthFloor(60, true), load: stream, gap: 300 * ms},
		"soft":          {contract: bandwidthFloor(60, false), load: stream},
		"iops":          {contract: iopsFloor, load: load{size: 4 * kib, depth: 4}},
		"own flushes":   {contract: iopsFloor, load: load{size: 4 * kib, depth: 16, sync: true}},
	}
	for name, h := range holders {
		for kind, noise := range neighbours {
			t.Run(name+"/"+kind, func(t *testing.T) {
				d := fastDisk
				d.channels, d.flush = 16, ms
				r := newRig(stated, d)
				others := r.startMany(8, Contract{}, noise)
				repair := r.start(Contract{}, rebuild)
				r.run(2 * sec)
				holder := r.start(h.contract, h.load)
				if h.gap > 0 {
					holder.pauseEvery(sec, h.gap)
				}
				got := r.measure(30*sec, append(others, repair, holder)...)
				between(t, "the floor's holder", got[9], 0.6*0.99, 0.66)
				between(t, "repair", got[8], 0.045, 0.07)
				between(t, "the backend's use", sum(got), 0.98, 1.01)
			})
		}
	}
}

// A shallow queue needs a pressure too, and is among the tests of package defence.
func TestFloorHoldsOnDiskSlowerThanStated(t *testing.T) {
	for kind, noise := range neighbours {
		t.Run(kind, func(t *testing.T) {
			r := newRig(stated, slowDisk(0.8))
			others := r.startMany(8, Contract{}, noise)
			got := r.measure(30*sec, append(others, r.start(iopsFloor, randomIO))...)
			between(t, "the floor's holder", got[8], 0.6*0.97, 0.66)
			if !noise.sync {
				between(t, "the disk's use", sum(got), 0.78, 0.8)
			}
		})
	}
}

func TestFloorHoldsOnDiskThatIsSlowToAnswer(t *testing.T) {
	// Each request takes 50 ms, and sixteen at a time reach the stated rates.
	rates := Rates{BytesPerSecond: 20 * mib, IOPS: 320}
	r := newRig(rates, disk{rates: Rates{rates.BytesPerSecond / 16, rates.IOPS / 16}, channels: 16})
	r.startMany(8, Contract{}, randomIO)
	holder := r.start(Contract{Floor: Rates{BytesPerSecond: 12 * mib}, Firm: true}, load{size: 64 * kib, depth: 16})
	between(t, "the floor's holder", r.measure(30*sec, holder)[0], 0.6*0.97, 0.66)
}

func TestStallsOfTheDiskAreMadeUp(t *testing.T) {
	for _, c := range []struct {
		period, stall time.Duration
		leastUse      float64
	}{{sec, 180 * ms, 0.97}, {4 * sec, 900 * ms, 0.8}} {
		r := newRig(stated, fastDisk)
		r.every(c.period, func() {
			for i := range r.freeAt {
				r.freeAt[i] = r.now + c.stall
			}
		})
		got := r.measure(31*sec, append(r.startMany(8, Contract{}, randomIO), r.start(iopsFloor, randomIO))...)
		between(t, "the floor's holder", got[8], 0.6*0.97, 0.66)
		between(t, "the backend's use", sum(got), c.leastUse, 1.01)
	}
}

func TestFloorThatCannotBeMetDoesNotHoldUpTheDisk(t *testing.T) {
	// Sixteen requests at a time reach the stated IOPS. The holder sends two.
	r := newRig(stated, disk{rates: Rates{50 * mib, 200}, channels: 16})
	holder := r.start(iopsFloor, load{size: 4 * kib, depth: 2})
	got := r.measure(30*sec, holder, r.start(Contract{}, randomIO))
	between(t, "the backend's use", sum(got), 0.93, 1.01)
}

func TestIdleFloorIsLentAndTakenBackWithinASecond(t *testing.T) {
	for kind, noise := range neighbours {
		t.Run(kind, func(t *testing.T) {
			r := newRig(stated, disk{rates: fastDisk.rates, channels: 16, flush: ms})
			all := append(r.startMany(8, Contract{}, noise), r.start(bandwidthFloor(60, true), stream))
			holder := all[8]
			r.run(5 * sec)

			holder.paused = true
			r.run(400 * ms)
			between(t, "the others' part", sum(r.measure(600*ms, all...)[:8]), 0.93, 1.1)
			r.run(20 * sec)

			holder.resume()
			between(t, "the first second back", r.measure(sec, all...)[8], 0.6*0.97, 0.8)
		})
	}
}

func TestSoftFloorsDoNotEatIntoFirmOnes(t *testing.T) {
	for name, d := range map[string]disk{"fast": fastDisk, "slow": slowDisk(0.7)} {
		t.Run(name, func(t *testing.T) {
			r := newRig(stated, d)
			got := r.measure(30*sec,
				r.start(bandwidthFloor(60, true), stream),
				r.start(bandwidthFloor(80, false), stream),
				r.start(bandwidthFloor(40, false), randomIO),
				r.start(Contract{}, stream))
			between(t, "the Firm floor's holder", got[0], 0.6*0.99, 0.62)
			between(t, "the ratio of the Soft floors", got[1]/got[2], 1.8, 2.2)
			if name == "fast" {
				between(t, "what the share's bound leaves", got[3], 0.09, 0.11)
			}
		})
	}
}

func TestFirmFloorsMayFillTheBackend(t *testing.T) {
	r := newRig(stated, fastDisk)
	got := r.measure(60*sec,
		r.start(bandwidthFloor(70, true), stream),
		r.start(bandwidthFloor(30, true), randomIO),
		r.start(Contract{}, randomIO),
		r.start(Contract{}, rebuild))
	between(t, "the larger floor", got[0], 0.7*0.97, 0.71)
	between(t, "the smaller floor", got[1], 0.3*0.97, 0.31)
	between(t, "best effort", got[2], 0.0005, 0.03)
	between(t, "repair", got[3], 0.001, 0.03)
	between(t, "the backend's use", sum(got), 0.99, 1.005)
}

func TestSlowDiskLetsFloorsDownAlikeAndStarvesNobody(t *testing.T) {
	r := newRig(stated, slowDisk(0.2))
	got := r.measure(60*sec,
		r.start(bandwidthFloor(60, true), stream),
		r.start(bandwidthFloor(15, true), stream),
		r.start(Contract{}, randomIO))
	between(t, "the ratio of the floors", got[0]/got[1], 3.6, 4.4)
	between(t, "best effort", got[2], 0.0005, 0.01)
}

func TestCatchingUpIsBoundedAndStallsNoOtherFloor(t *testing.T) {
	r := newRig(stated, fastDisk)
	r.startMany(8, Contract{}, randomIO)
	steady := r.start(bandwidthFloor(10, true), load{size: 4 * kib, depth: 1})
	gappy := r.start(bandwidthFloor(60, true), load{size: 128 * kib, depth: 32})
	r.run(2 * sec)
	gappy.paused = true
	r.run(sec)
	gappy.resume()
	got := r.measure(4*sec, gappy, steady)
	between(t, "the seconds made up", (got[0]/0.6-1)*4, 0.95, 1.3)
	between(t, "the other floor's longest wait", steady.longest.Seconds(), 0, 0.05)
}

func TestChangesTakeEffectAtOnce(t *testing.T) {
	r := newRig(stated, fastDisk)
	r.startMany(8, Contract{}, stream)
	c := r.start(Contract{Floor: Rates{BytesPerSecond: 1}, Firm: true}, stream)
	r.run(2 * sec)

	r.SetContract(r.now, c.flow, bandwidthFloor(70, true))
	r.applyShare()
	between(t, "a raised floor", r.measure(2*sec, c)[0], 0.68, 0.8)

	r.SetRates(r.now, Rates{2 * stated.BytesPerSecond, 2 * stated.IOPS})
	between(t, "the floors at twice the rates", r.FirmFloors(), 0.349, 0.351)

	r.SetContract(r.now, c.flow, Contract{})
	between(t, "a floor given up", r.measure(3*sec, c)[0], 0.09, 0.13)
	between(t, "the floors left", r.FirmFloors(), 0, 0)
}

func TestFloorsKeepToTheRatesWhenRequestsTakeSeconds(t *testing.T) {
	r := newRig(Rates{BytesPerSecond: mib / 4}, fastDisk)
	got := r.measure(400*sec,
		r.start(Contract{Floor: Rates{BytesPerSecond: mib / 8}, Firm: true}, randomIO),
		r.start(Contract{Floor: Rates{BytesPerSecond: mib}}, stream))
	between(t, "the Firm floor's holder", got[0], 0.495, 0.6)
	between(t, "the backend's use", sum(got), 0.98, 1.02)
}
