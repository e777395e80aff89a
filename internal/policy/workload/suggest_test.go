package workload

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const ms = time.Millisecond

func terms(bandwidth placement.BytesPerSecond, iops placement.IOPS, latency time.Duration) Terms {
	return Terms{Floors{bandwidth, iops}, latency}
}

func TestSuggest(t *testing.T) {
	of := func(requests, size float64, tails Tails) Profile {
		return Profile{Rates: Rates{requests, requests * size}, Flushes: 5000, Tails: tails}
	}
	database := of(1000, 8<<10, Tails{Read: ms, Write: 2 * ms, Flush: 50 * ms, ScaledFlush: 4 * ms})
	// Its two floors are the same for requests of 64 KiB.
	roomy, none := terms(500*mib, 8000, ms), Floors{1 << 50, 1 << 50}
	for name, test := range map[string]struct {
		profile       Profile
		offer         Terms
		bounds        Floors
		wanted, given Terms
	}{
		"small requests":           {database, roomy, none, terms(0, 1200, 6*ms), terms(0, 1200, 6*ms)},
		"large requests":           {of(100, 1<<20, Tails{Read: 10 * ms}), roomy, none, terms(120*mib, 0, 15*ms), terms(120*mib, 0, 15*ms)},
		"requests between":         {of(400, 64<<10, Tails{Write: 2 * ms}), roomy, none, terms(40*mib, 600, 3*ms), terms(40*mib, 600, 3*ms)},
		"backends short of bytes":  {database, terms(30*mib, 8000, ms), none, terms(10*mib, 0, 6*ms), terms(10*mib, 0, 6*ms)},
		"4 KiB is small anywhere":  {of(100, 4<<10, Tails{}), terms(mib, 8000, ms), none, terms(0, 120, 0), terms(0, 120, 0)},
		"a very quick volume":      {of(7, 4<<10, Tails{Read: 20 * time.Microsecond}), roomy, none, terms(0, 10, ms), terms(0, 10, ms)},
		"little room":              {database, terms(50*mib, 810, ms), none, terms(0, 1200, 6*ms), terms(0, 810, 6*ms)},
		"a ceiling or a quota":     {database, roomy, Floors{mib, 1001}, terms(0, 1200, 6*ms), terms(0, 1001, 6*ms)},
		"a crumb of a quota":       {of(100, 1<<20, Tails{}), roomy, Floors{Bandwidth: 100}, terms(120*mib, 0, 0), Terms{}},
		"slow backends":            {database, terms(500*mib, 8000, 20*ms), none, terms(0, 1200, 6*ms), terms(0, 1200, 20*ms)},
		"backends with no latency": {database, terms(500*mib, 8000, 0), none, terms(0, 1200, 6*ms), terms(0, 1200, 0)},
		"backends with nothing":    {database, Terms{}, none, terms(12*mib, 1500, 6*ms), Terms{}},
	} {
		if got, want := Suggest(test.profile, test.offer, test.bounds), (Suggestion{test.wanted, test.given}); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestScalesRiseByAQuarterAtMost(t *testing.T) {
	risesGently(t, iopsScale)
	risesGently(t, bandwidthScale)
	risesGently(t, timeScale)
}

func risesGently[T ~int64](t *testing.T, s scale[T]) {
	for i := 1; i < len(s); i++ {
		if s[i] <= s[i-1] || 4*s[i] > 5*s[i-1] || s.up(s[i]) != s[i] || s.down(s[i]) != s[i] {
			t.Errorf("%v follows %v", s[i], s[i-1])
		}
	}
}

func TestAnOfferStandsUntilItFlattersOrIsFarTooModest(t *testing.T) {
	earlier := terms(100*mib, 1000, 4*ms)
	for name, test := range map[string]struct{ most, want Terms }{
		"a little more":    {terms(140*mib, 1400, 3*ms), earlier},
		"far more":         {terms(140*mib, 1900, 3*ms), terms(120*mib, 1800, 3*ms)},
		"a little less":    {terms(100*mib, 999, 4*ms), terms(100*mib, 800, 4*ms)},
		"a little slower":  {terms(100*mib, 1000, 5*ms), terms(100*mib, 1000, 5*ms)},
		"no latency known": {terms(100*mib, 1000, 0), terms(100*mib, 1000, 0)},
		"nothing left":     {terms(kib, 1, 4*ms), terms(0, 0, 4*ms)},
	} {
		if got := Reoffer(earlier, test.most); got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}

func TestStatedReadsAreOnlyEverLowered(t *testing.T) {
	for _, test := range [][3]int32{{80, 95, 80}, {85, 85, 85}, {80, 79, 70}, {80, 4, 0}} {
		if got := StatedReads(test[0], test[1]); got != test[2] {
			t.Errorf("%d stated and %d observed give %d", test[0], test[1], got)
		}
	}
}
