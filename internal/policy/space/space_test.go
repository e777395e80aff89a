package space

import (
	"testing"

	"github.com/sluice-storage/sluice/internal/policy/placement"
)

func TestCapacity(t *testing.T) {
	claim := func(size, taken placement.Bytes) (c Claim) { c.Book(size*mib, taken*mib); return c }
	var orphan Claim // Its footprint is 46 MiB.
	orphan.Hold(39*mib, 6*mib)
	for name, test := range map[string]struct {
		free        placement.Bytes
		own, others Claim
		want        placement.Bytes
	}{
		"the node keeps its part":            {free: 400, want: 230},
		"it stands as a replica fills":       {free: 300, own: claim(200, 100), want: 230},
		"it falls as others write":           {free: 200, own: claim(200, 100), want: 130},
		"a snapshot point's space is gone":   {free: 150, own: claim(200, 250), want: 180},
		"a neighbour's promise counts":       {free: 400, others: claim(200, 0), want: 30},
		"and no more for being written":      {free: 250, others: claim(200, 150), want: 30},
		"an orphan's log and sums come off":  {free: 394, own: orphan, want: 223},
		"and all of it for a neighbour":      {free: 394, others: orphan, want: 184},
		"nothing is left below what is kept": {free: 100, want: 0},
	} {
		fs := Filesystem{Total: 1000 * mib, Free: test.free * mib, KeepPercent: KeepForNode}
		if got := fs.Capacity(test.own, test.others); got != test.want*mib {
			t.Errorf("%s: got %v, want %v", name, got, test.want*mib)
		}
	}
}

func TestLevelDoesNotFlap(t *testing.T) {
	level := Ample
	for _, step := range []struct {
		free placement.Bytes
		want Level
	}{{171, Ample}, {169, Low}, {171, Low}, {176, Ample}, {1, Full}, {3, Full}, {5, Low}, {3, Low}, {0, Full}, {500, Ample}} {
		if level = (Filesystem{Total: 1000 * mib, Free: step.free * mib, KeepPercent: KeepForNode}).Level(level); level != step.want {
			t.Fatalf("with %d MiB free it is %d, want %d", step.free, level, step.want)
		}
	}
}
