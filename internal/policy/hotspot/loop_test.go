package hotspot

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestGreedyReadersGainReplicasAndLoseThem(t *testing.T) {
	for _, floor := range []rate{0, 100} {
		r := newRig(t, 5)
		v := r.add(volume{max: 5, floor: floor, appetite: greedy}, 3)
		r.run(4 * time.Minute)
		if got := r.throughput(v); got != 3000 {
			t.Errorf("floor %d: three readers get %d, want a disk each", floor, got)
		}
		r.run(time.Hour)
		if r.added != 2 || r.changes() != 2 || r.transfers > 3 {
			t.Errorf("floor %d: %d added, %d changes and %d transfers, want two replicas added and no more", floor, r.added, r.changes(), r.transfers)
		}
		v.appetite = 0
		r.run(r.ColdAfter - time.Minute)
		if r.dropped != 0 {
			t.Errorf("floor %d: dropped a replica early", floor)
		}
		r.run(r.ColdAfter + 2*time.Minute)
		if len(v.on) != 1 {
			t.Errorf("floor %d: %d replicas after the readers went idle", floor, len(v.on))
		}
	}
}

func TestNothingIsCopiedThatWouldNotHelp(t *testing.T) {
	for name, c := range map[string]struct {
		volume  volume
		readers int
	}{
		"one greedy reader":                {volume{max: 3, appetite: greedy}, 1},
		"one greedy writer":                {volume{max: 3, appetite: greedy}, 0},
		"greedy readers at their maximum":  {volume{max: 1, appetite: greedy}, 3},
		"readers that leave enough":        {volume{max: 3, appetite: 260}, 3},
		"a floor that would crowd any one": {volume{max: 3, floor: 800}, 0},
	} {
		r := newRig(t, 3)
		r.add(c.volume, c.readers)
		if r.run(time.Hour); r.changes() != 0 {
			t.Errorf("%s: %d changes", name, r.changes())
		}
	}
}

func TestAnIdleFloorStaysOnABusyDisk(t *testing.T) {
	r := newRig(t, 3)
	r.add(volume{max: 1, appetite: greedy}, 0)
	r.add(volume{max: 1, floor: 100}, 0)
	r.add(volume{max: 3, floor: 100}, 2)
	if r.run(time.Hour); r.changes() != 0 {
		t.Errorf("%d changes", r.changes())
	}
}

func TestANewBackendTakesLoad(t *testing.T) {
	for name, v := range map[string]volume{"floors": {floor: 220}, "steady use": {appetite: 220}, "greedy use": {appetite: greedy}} {
		r := newRig(t, 1)
		for v.max = 1; len(r.volumes) < 4; {
			r.add(v, 0)
		}
		r.run(time.Hour)
		fresh := r.addDisk()
		r.run(2 * time.Minute)
		if len(fresh.use) == 0 {
			t.Errorf("%s: the new backend took nothing", name)
		}
		r.run(3 * time.Hour)
		if r.moved > 2 || r.added > 0 || v.appetite != greedy && (r.Crowded(r.disks[0].Backend.Backend) || r.Crowded(fresh.Backend.Backend)) {
			t.Errorf("%s: %d moves and %d additions left loads of %v and %v", name, r.moved, r.added, r.disks[0].Load, fresh.Load)
		}
	}
}

// Without a memory, each swing that is longer than ColdAfter would cost two copies and two drops.
func TestSwingingReadersDoNotSwingReplicas(t *testing.T) {
	for _, half := range []time.Duration{time.Minute, 9 * time.Minute, 15 * time.Minute, time.Hour, 12 * time.Hour} {
		r := newRig(t, 4)
		r.step = max(r.step, half/90)
		v := r.add(volume{max: 4}, 3)
		swing := func(times int) {
			for range times {
				v.appetite = greedy
				r.run(half)
				v.appetite = 0
				r.run(half)
			}
		}
		swing(2)
		v.appetite = greedy
		r.run(30 * r.step)
		learned := r.changes()
		if swing(3); r.changes() != learned || learned > 8 || len(v.on) != 3 {
			t.Errorf("every %v: %d changes in two swings, %d in three more, and %d replicas", half, learned, r.changes()-learned, len(v.on))
		}
		if half <= 15*time.Minute {
			if r.run(10*half + 2*r.ColdAfter + time.Minute); len(v.on) != 1 {
				t.Errorf("every %v: %d replicas long after the last swing", half, len(v.on))
			}
		}
	}
}

func TestAWrittenVolumeDoesNotChaseASwingingLoad(t *testing.T) {
	for half, most := range map[time.Duration]int{4 * time.Minute: 0, 15 * time.Minute: 4, time.Hour: 4} {
		r := newRig(t, 2)
		r.step = half / 30
		r.add(volume{max: 1, appetite: 300}, 0)
		const swings = 40
		for i := range swings {
			r.disks[i%2].outside, r.disks[1-i%2].outside = 650, 0
			r.run(half)
		}
		if r.moved > most || most > 0 && r.moved == 0 {
			t.Errorf("every %v: %d moves in %d swings, want up to %d", half, r.moved, swings, most)
		}
	}
}

// Either volume would fit on the other disk, but not both.
func TestReadersOfTwoVolumesDoNotStampede(t *testing.T) {
	r := newRig(t, 2)
	r.ColdAfter = maxBackoff
	for range 2 {
		r.add(volume{max: 2, appetite: 450}, 1).on = slices.Clone(r.disks)
	}
	if r.run(time.Hour); r.transfers > 9 || r.volumes[0].readers[0] == r.volumes[1].readers[0] {
		t.Errorf("%d transfers left loads of %v and %v", r.transfers, r.disks[0].Load, r.disks[1].Load)
	}
}

func TestAnySteadyLoadComesToRest(t *testing.T) {
	for seed := range uint64(24) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newRig(t, 2+random.IntN(4))
		r.Destination = []Destination{Random, Weighted, LargestBandwidthFirst}[seed%3]
		r.ColdAfter, r.MoveAfter = time.Minute, time.Minute
		for _, d := range r.disks[1:] {
			d.Bandwidth = rate(500 + random.IntN(2000))
			d.Reservable, d.outside = d.Bandwidth*9/10, rate(random.IntN(400))
		}
		for range 1 + random.IntN(4) {
			appetite := []rate{0, 50, 200, 450, greedy}[random.IntN(5)]
			r.add(volume{max: 1 + random.IntN(4), floor: rate(random.IntN(2) * 45), appetite: appetite}, random.IntN(6))
		}
		r.run(time.Hour)
		changes, transfers := r.changes(), r.transfers
		if r.run(30 * time.Minute); r.changes() != changes || r.transfers != transfers {
			t.Errorf("seed %d: %d changes and %d transfers after an hour", seed, r.changes()-changes, r.transfers-transfers)
		}
	}
}
