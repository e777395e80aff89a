package store

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

var remembered = Memory{Epoch: 7, WriteEpoch: 3, Volume: "pvc-1", Attach: "seventh", Set: lineage.Set{
	Members: []lineage.Member{{Backend: "node-1", ID: "one"}, {Backend: "node-2", ID: "two"}},
	Joining: []lineage.Member{{Backend: "node-3", ID: "three"}},
	Lineage: lineage.Lineage{{Epoch: 1, Revision: 300}, {Epoch: 7, Attach: "seventh", Revision: 2}},
	Used:    true,
}}

// The fixture is that of version 1, once it has remembered.
func TestVersion2Opens(t *testing.T) {
	d := open(t, unpack(t, "v2"))
	if got := d.Memory(); !got.Equal(remembered) {
		t.Errorf("it remembers %+v", got)
	}
	got, err := d.Read(16<<20, 512)
	if must(t, err); !strings.HasPrefix(string(got.Bytes), "version1") {
		t.Error("the data differs")
	}
}

// Each step writes one page, and a power cut leaves any of its sectors as they were.
func TestVersion1BecomesVersion2ThroughAPowerCutAtAnyStep(t *testing.T) {
	folder := unpack(t, "v1")
	path := filepath.Join(folder, "meta")
	before, err := os.ReadFile(path)
	must(t, err)
	long := remembered
	long.Volume = strings.Repeat("v", 600)
	d, err := OpenFolder(folder)
	must(t, err)
	old := d.Memory()
	must(t, errors.Join(d.Remember(long), d.Close()))
	after, err := os.ReadFile(path)
	must(t, err)

	for _, page := range []int64{stateOffsets[0], stateOffsets[1], 0} {
		for sectors := range 4 {
			torn := slices.Clone(before)
			for i := range int64(2) {
				if sectors>>i&1 == 1 {
					copy(torn[page+512*i:][:512], after[page+512*i:])
				}
			}
			must(t, os.WriteFile(path, torn, 0o600))
			d, err := OpenFolder(folder)
			must(t, err)
			if got := d.Memory(); !got.Equal(old) && !got.Equal(long) && !got.Equal(Memory{Epoch: long.Epoch, WriteEpoch: long.WriteEpoch}) {
				t.Errorf("with sectors %02b of the page at %d, it remembers %+v", sectors, page, got)
			}
			must(t, errors.Join(d.Remember(long), d.Close()))
			d, err = OpenFolder(folder)
			if must(t, err); !d.Memory().Equal(long) {
				t.Errorf("after another try it remembers %+v", d.Memory())
			}
			must(t, d.Close())
		}
		copy(before[page:][:stateRoom], after[page:])
	}
}

func TestTheLaterOfTwoSetsInOneEpochCounts(t *testing.T) {
	for _, offset := range stateOffsets {
		folder, d := create(t, blockSize)
		path := filepath.Join(folder, "meta")
		must(t, d.Remember(remembered))
		earlier, err := os.ReadFile(path)
		must(t, err)
		later := remembered
		later.Members = later.Members[:1]
		must(t, errors.Join(d.Remember(later), d.Close()))
		edit(t, path, func(b []byte) []byte { copy(b[offset:][:stateRoom], earlier[offset:]); return b })
		if got := open(t, folder).Memory(); !got.Equal(later) {
			t.Errorf("with the old copy at %d it remembers %+v", offset, got)
		}
	}
}

func TestTheLargestSetsFitAndOneTooLargeChangesNothing(t *testing.T) {
	_, d := create(t, blockSize)
	m := Memory{Epoch: 1, Volume: strings.Repeat("v", 250), Attach: strings.Repeat("a", 16)}
	for range lineage.Depth {
		m.Lineage = append(m.Lineage, lineage.Change{Epoch: 1 << 32, Attach: m.Attach, Revision: 1 << 20})
	}
	m.Members = slices.Repeat([]lineage.Member{{Backend: strings.Repeat("b", 253), ID: ID{}.String()}}, 10)
	must(t, d.Remember(m))
	crowd := m
	crowd.Joining = m.Members
	if err := d.Remember(crowd); err == nil || !strings.Contains(err.Error(), "shorter names") || !d.Memory().Equal(m) {
		t.Errorf("got %v", err)
	}
	must(t, d.Check())
}
