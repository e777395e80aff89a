package sim

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
)

func (s scene) cut() *cut {
	s.t.Helper()
	c := s.askForCut(s.device())
	s.await("the cut", func() bool { return c.Done })
	return c
}

func (s scene) scatter() (op block.Op, offset, length int64) {
	return block.Write, s.rand.Int64N(s.size/blockSize) * blockSize, blockSize
}

func TestACutCostsTheSameWhateverTheSize(t *testing.T) {
	var took []time.Duration
	for _, zones := range []int64{4, 64} {
		s := newScene(t, 2, zones)
		s.fill()
		stop := s.keepBusy(4, s.scatter)
		s.pass(20 * time.Millisecond)
		start, read := s.now, s.nodes[0].disk.inspected
		if c := s.cut(); len(c.Members) != 2 {
			t.Fatalf("the cut is kept by %v: %s", c.Members, c.Reason)
		}
		took = append(took, s.now-start)
		if read = s.nodes[0].disk.inspected - read; read > 16*tiny.Zone {
			t.Errorf("%d bytes were read while %d zones were cut", read, zones)
		}
		stop()
	}
	if longest := slices.Max(took); longest > 50*time.Millisecond {
		t.Errorf("the cuts took %v on disks that answer in 0.2 ms", took)
	}
}

func TestAFullDiskCostsTheCutAndNoWrite(t *testing.T) {
	s := newScene(t, 1, 4)
	s.fill()
	c := s.cut()
	s.nodes[0].disk.full = true
	s.model.excuseAll(c)
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	s.must(block.Read, 0, s.size)
	if names := s.nodes[0].image.cuts.names(); len(names) > 0 {
		t.Errorf("the replica still has %v", names)
	}
}

func TestAMemberThatSavesALargeDiscardIsKept(t *testing.T) {
	s := newMixedScene(t, layout{disks: 1, buckets: 1}, 64)
	s.fill()
	s.cut()
	s.nodes[0].disk.latency = 20 * time.Millisecond
	before := s.record.revision()
	if took := s.must(block.Zero, 0, s.size) + s.must(block.Flush, 0, 0); took < 10*time.Second || s.record.revision() != before {
		t.Errorf("after %s the set is %v", took, s.record.members)
	}
	s.model.checkCuts()
}

func TestACopyTakesEachBlockFromAMemberThatHasIt(t *testing.T) {
	s := newScene(t, 3, 4)
	s.fill()
	c := s.cut()
	s.flip(s.nodes[0], 0)
	s.flip(s.nodes[1], blockSize)
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	c.Members = s.record.members[:2]
	if copied, err := s.copyCut(c, s.nodes[3]); err != nil || !bytes.Equal(copied, slices.Concat(c.blocks...)) {
		t.Errorf("the copy is not the cut: %v", err)
	}
	c.Members = c.Members[:1]
	if _, err := s.copyCut(c, s.nodes[3]); err == nil {
		t.Error("a damaged block was copied as if it were good")
	}
}

func TestAReplicaThatWasAwayGrowsAndCopiesOnlyWhatItMissed(t *testing.T) {
	s := newMixedScene(t, layout{disks: 2, buckets: 1}, 8)
	s.fill()
	away, was := s.nodes[1], s.size
	away.powerOff()
	s.growTo(2 * was)
	s.device().engine.Grow(s.size)
	s.must(block.Write, was+tiny.Zone, tiny.Chunk)
	s.must(block.Flush, 0, 0)
	away.powerOn()
	s.await("the replica's return", s.whole)
	s.must(block.Read, 0, s.size)
	s.model.checkIdentical()
	for _, r := range s.status().Replicas {
		if r.CopiedBytes > tiny.Chunk {
			t.Errorf("%d bytes were copied to %s", r.CopiedBytes, r.Backend)
		}
	}
}

func TestAMemberThatRefusedAWriteKeepsNoCut(t *testing.T) {
	s := newScene(t, 2, 8)
	s.fill()
	s.nodes[0].disk.panicAt = 7 * tiny.Zone
	s.model.request(s.device(), block.Write, 7*tiny.Zone, blockSize, func(error) {})
	if c := s.cut(); !slices.Equal(c.Members, s.record.past[0].members[1:]) {
		t.Errorf("the cut is kept by %v", c.Members)
	}
}

func TestACutOutlastsAKillAtEachStepOfASaveAndThenAPowerCut(t *testing.T) {
	for steps := range 30 {
		s := newScene(t, 1, 1)
		s.fill()
		s.cut()
		s.model.request(s.device(), block.Write, 0, blockSize, func(error) {})
		s.until(time.Second, func() bool { steps--; return steps < 0 })
		s.nodes[0].killAgent()
		s.nodes[0].startAgent()
		s.must(block.Flush, 0, 0)
		for range 8 {
			s.model.checkCuts()
		}
	}
}

// Each new opener of a bucket sweeps it, and the world checks the bucket after each deletion.
func TestASweepThatMeetsAGrowthDeletesNothingNeeded(t *testing.T) {
	s := newMixedScene(t, layout{buckets: 1}, 2)
	s.nodes[0].disk.latency = 10 * time.Millisecond
	for range 40 {
		for range 3 {
			s.must(block.Write, 0, 2*tiny.Zone)
			s.must(block.Flush, 0, 0)
		}
		s.device().node.killAgent()
		s.growTo(s.size + blockSize)
		s.device().node.startAgent()
		s.must(block.Read, 0, s.size)
	}
}
