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

func TestGrowthIsOfferedWhatFitsWithItsFootprint(t *testing.T) {
	backends := []Backend{{Name: "a", Room: Room{Capacity: Footprint(3 << 30), ByFootprint: true}}}
	if refusal := Grow(2<<30, 3<<30, backends); refusal != nil {
		t.Error(refusal.Message)
	}
	if refusal := Grow(2<<30, 3<<30+MiB, backends); refusal == nil || !strings.Contains(refusal.Message, "a has 1Gi free. Ask for 3Gi") {
		t.Errorf("got %v", refusal)
	}
}
