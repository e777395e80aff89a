package sim

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
)

func (s scene) point() *point {
	s.t.Helper()
	c := s.askForPoint(s.device())
	s.await("the snapshot point", func() bool { return c.Done })
	return c
}

func (s scene) scatter() (op block.Op, offset, length int64) {
	return block.Write, s.rand.Int64N(s.size/blockSize) * blockSize, blockSize
}

func TestASnapshotPointCostsTheSameWhateverTheSize(t *testing.T) {
	var took []time.Duration
	for _, regions := range []int64{4, 64} {
		s := newScene(t, 2, regions)
		s.fill()
		stop := s.keepBusy(4, s.scatter)
		s.pass(20 * time.Millisecond)
		start, read := s.now, s.nodes[0].disk.inspected
		if c := s.point(); len(c.Members) != 2 {
			t.Fatalf("the snapshot point is kept by %v: %s", c.Members, c.Reason)
		}
		took = append(took, s.now-start)
		if read = s.nodes[0].disk.inspected - read; read > 16*tiny.Region {
			t.Errorf("%d bytes were read while %d regions were snapshotted", read, regions)
		}
		stop()
	}
	if longest := slices.Max(took); longest > 50*time.Millisecond {
		t.Errorf("the snapshot points took %v on disks that answer in 0.2 ms", took)
	}
}

func TestAFullDiskCostsTheSnapshotPointAndNoWrite(t *testing.T) {
	s := newScene(t, 1, 4)
	s.fill()
	c := s.point()
	s.nodes[0].disk.full = true
	s.model.excuseAll(c)
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	s.must(block.Read, 0, s.size)
	if names := s.nodes[0].image.points.names(); len(names) > 0 {
		t.Errorf("the replica still has %v", names)
	}
}

func TestAMemberThatSavesALargeDiscardIsKept(t *testing.T) {
	s := newMixedScene(t, layout{disks: 1, buckets: 1}, 64)
	s.fill()
	s.point()
	s.nodes[0].disk.latency = 20 * time.Millisecond
	before := s.record.revision()
	if took := s.must(block.Zero, 0, s.size) + s.must(block.Flush, 0, 0); took < 10*time.Second || s.record.revision() != before {
		t.Errorf("after %s the set is %v", took, s.record.members)
	}
	s.model.checkPoints()
}

func TestACopyTakesEachBlockFromAMemberThatHasIt(t *testing.T) {
	s := newScene(t, 3, 4)
	s.fill()
	c := s.point()
	s.flip(s.nodes[0], 0)
	s.flip(s.nodes[1], blockSize)
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	c.Members = s.record.members[:2]
	if copied, err := s.copyPoint(c, s.nodes[3]); err != nil || !bytes.Equal(copied, slices.Concat(c.blocks...)) {
		t.Errorf("the copy is not the snapshot point: %v", err)
	}
	c.Members = c.Members[:1]
	if _, err := s.copyPoint(c, s.nodes[3]); err == nil {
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
	s.must(block.Write, was+tiny.Region, tiny.Extent)
	s.must(block.Flush, 0, 0)
	away.powerOn()
	s.await("the replica's return", s.whole)
	s.must(block.Read, 0, s.size)
	s.model.checkIdentical()
	for _, r := range s.status().Replicas {
		if r.CopiedBytes > tiny.Extent {
			t.Errorf("%d bytes were copied to %s", r.CopiedBytes, r.Backend)
		}
	}
}

func TestAMemberThatRefusedAWriteKeepsNoSnapshotPoint(t *testing.T) {
	s := newScene(t, 2, 8)
	s.fill()
	s.nodes[0].disk.panicAt = 7 * tiny.Region
	s.model.request(s.device(), block.Write, 7*tiny.Region, blockSize, func(error) {})
	if c := s.point(); !slices.Equal(c.Members, s.record.past[0].members[1:]) {
		t.Errorf("the snapshot point is kept by %v", c.Members)
	}
}

func TestASnapshotPointOutlastsAKillAtEachStepOfASaveAndThenAPowerCut(t *testing.T) {
	for steps := range 30 {
		s := newScene(t, 1, 1)
		s.fill()
		s.point()
		s.model.request(s.device(), block.Write, 0, blockSize, func(error) {})
		s.until(time.Second, func() bool { steps--; return steps < 0 })
		s.nodes[0].killAgent()
		s.nodes[0].startAgent()
		s.must(block.Flush, 0, 0)
		for range 8 {
			s.model.checkPoints()
		}
	}
}

// Each new opener of a bucket sweeps it, and the world checks the bucket after each deletion.
func TestASweepThatMeetsAGrowthDeletesNothingNeeded(t *testing.T) {
	s := newMixedScene(t, layout{buckets: 1}, 2)
	s.nodes[0].disk.latency = 10 * time.Millisecond
	for range 40 {
		for range 3 {
			s.must(block.Write, 0, 2*tiny.Region)
			s.must(block.Flush, 0, 0)
		}
		s.device().node.killAgent()
		s.growTo(s.size + blockSize)
		s.device().node.startAgent()
		s.must(block.Read, 0, s.size)
	}
}
