package placement

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestTheFreeSizeIsTheLastWhoseFootprintFits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		room := Room{Capacity: Bytes(rapid.Int64Range(0, 1<<60).Draw(t, "capacity")), ByFootprint: true}
		if free := room.Free().Size; Footprint(free) > room.Capacity || Footprint(free+MiB) <= room.Capacity {
			t.Fatalf("%d bytes are free", free)
		}
	})
}

func TestAnyMixWithinSpaceForFits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		room := Room{Capacity: Bytes(rapid.IntRange(0, 400).Draw(t, "capacity")) * MiB, ByFootprint: rapid.Bool().Draw(t, "byFootprint")}
		a, b := Bytes(rapid.IntRange(1, 300).Draw(t, "a"))*MiB, Bytes(rapid.IntRange(1, 30).Draw(t, "b"))*MiB
		each := rapid.IntRange(1, 8).Draw(t, "each")
		space := room.SpaceFor([]Bytes{a, b}, each)
		for i := range Bytes(each + 1) {
			for j := range Bytes(each + 1) {
				if cache := space - i*a - j*b; cache >= 0 && i*room.Takes(a)+j*room.Takes(b)+cache > room.Capacity {
					t.Fatalf("%d of a, %d of b and a cache come to %v, and do not fit", i, j, space)
				}
			}
		}
		if !room.ByFootprint && space != room.Capacity || (room.SpaceFor([]Bytes{a}, each) >= a) != (room.Free().Size >= a) {
			t.Fatalf("it offers only %v", space)
		}
	})
}

func TestTheLargestFileIsBlamedOnlyWhereThereIsSpace(t *testing.T) {
	c := Contract{Resources: Resources{Size: 16 << 40}, Replicas: 2}
	disk := func(name string, capacity Bytes) Backend {
		return Backend{Name: name, Site: Site{Node: name}, Room: Room{Capacity: capacity, MaxSize: 2 << 40}}
	}
	const limit = "holds volumes of up to 2097152Mi (the largest file that its filesystem is known to take)"
	const want = "cannot reserve 16Ti on 2 backends: large " + limit + ", small has 1Ti free. " +
		"Make the volume again with size 1Ti, or add a backend. A backend on XFS holds volumes of any size."
	if _, refusal := Choose(c, []Backend{disk("large", 1<<50), disk("small", 1<<40)}); refusal == nil || refusal.Message != want {
		t.Errorf("got %v", refusal)
	}
	if got := WhyNot(c, nil, disk("large", 1<<50)); got != limit {
		t.Errorf("got %q", got)
	}
}

func TestGrowthIsOfferedWhatFitsWithItsFootprint(t *testing.T) {
	backends := []Backend{{Name: "a", Room: Room{Capacity: Footprint(3 << 30), ByFootprint: true}}}
	if refusal := Grow(2<<30, 3<<30, backends); refusal != nil {
		t.Error(refusal.Message)
	}
	if refusal := Grow(2<<30, 3<<30+MiB, backends); refusal == nil || !strings.Contains(refusal.Message, "a has 1Gi free. Ask for 3Gi") {
		t.Errorf("got %v", refusal)
	}
}
