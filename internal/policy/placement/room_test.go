package placement

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

func drawBooking(t *rapid.T) Booking {
	return Booking{Resources: drawResources(t, 6), Soft: rapid.Bool().Draw(t, "soft")}
}

func TestFloorsThatAddUpToTheShareFitExactly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		unit := rapid.Int64Range(1, 1<<24).Draw(t, "a hundredth of the bandwidth")
		percent := rapid.IntRange(1, 100).Draw(t, "percent")
		room := Room{Rates: scheduler.Rates{BytesPerSecond: 100 * unit}, Share: float64(percent) / 100}
		one := Booking{Resources: Resources{Bandwidth: BytesPerSecond(unit)}}
		for i := range percent {
			if !room.Admits(Booking{}, one) {
				t.Fatalf("floor %d was refused by %+v", i+1, room)
			}
			room = room.With(one)
		}
		if room.Free().Bandwidth != 0 || room.Short() || room.OverAllocated() != 0 {
			t.Fatalf("a full backend is %+v, with %v free", room, room.Free())
		}
	})
}

func TestAdmittedChangeNeverMakesABackendShorter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		room, old, next := drawRoom(t), drawBooking(t), drawBooking(t)
		hold := old.Covering(next)
		if room.Admits(old, next) != room.Admits(old, hold) {
			t.Fatalf("%+v and the booking that is held for it, %+v, get different answers", next, hold)
		}
		before, during, after := room.With(old), room.With(hold), room.With(next)
		if during.Firm < max(before.Firm, after.Firm) || during.Stored < max(before.Stored, after.Stored) {
			t.Fatalf("%+v does not cover both", hold)
		}
		if room.Admits(old, next) && (after.Short() && after.Firm > before.Firm || after.Stored > max(room.Capacity, before.Stored)) {
			t.Fatalf("%+v became %+v", before, after)
		}
	})
}
