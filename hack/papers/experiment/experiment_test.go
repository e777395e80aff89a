package experiment

import (
	"slices"
	"strings"
	"testing"
)

func TestOneMissedMustFailsTheRun(t *testing.T) {
	paper := func(claim string, holds bool) Paper {
		return Paper{Experiments: []Experiment{func(uint64) Report { return Report{Musts: []Must{{claim, holds}}} }}}
	}
	var out strings.Builder
	if !Run(&out, 1, []Paper{paper("kept", true)}) {
		t.Error("failed though every must holds")
	}
	if Run(&out, 1, []Paper{paper("broken", false), paper("kept", true)}) || !strings.Contains(out.String(), "MISSED:  broken") {
		t.Errorf("a missed must went unreported:\n%s", &out)
	}
}

func TestSeedsAreDistinctAndRepeatable(t *testing.T) {
	seeds := func(seed uint64) []uint64 { return Repeat(seed, func(s uint64) uint64 { return s }) }
	if !slices.Equal(seeds(1), seeds(1)) {
		t.Error("one seed gave two sets of runs")
	}
	all := append(seeds(1), seeds(2)...)
	slices.Sort(all)
	if n := len(slices.Compact(all)); n != 2*Runs {
		t.Errorf("two seeds gave %d distinct runs, want %d", n, 2*Runs)
	}
}
