package sim

import (
	"context"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

func TestBucketServesAVolumeThatHasLostItsDisk(t *testing.T) {
	s := newMixedScene(t, layout{disks: 1, buckets: 1}, 4)
	disk := s.nodes[0]
	s.attach(disk)
	s.await("the attach", s.whole)
	s.fill()
	s.must(block.Write, sectorSize, 3*blockSize)
	s.must(block.Flush, 0, 0)
	disk.powerOff()
	disk.image = nil

	d := s.attach(s.nodes[2])
	s.await("the takeover", func() bool { return d.opened })
	s.must(block.Read, 0, s.size)

	disk.format()
	disk.powerOn()
	s.await("the rebuild", s.whole)
	s.model.checkIdentical()
}

func TestDiskMendsABucketThatHasLostItsSegments(t *testing.T) {
	s := newMixedScene(t, layout{disks: 1, buckets: 1}, 4)
	s.fill()
	b := s.nodes[1].bucket
	keys, _ := b.Contents()
	for _, key := range keys {
		// Only segments of data are this large.
		if o, _ := b.Get(context.Background(), key, objectstore.Range{}); len(o.Data) > bucketLimits.Inline && key != bucketFolder+"head" {
			_ = b.Delete(context.Background(), key, "") // It never fails.
		}
	}
	// Until it is mended, a bucket in this state fails the check that follows each deletion.
	image := s.nodes[1].image
	s.nodes[1].image = nil
	s.device().engine.Scrub(0)
	s.await("the scrub", func() bool { return !s.status().Scrubbing })
	s.pass(time.Minute)
	s.nodes[1].image = image
	if s.model.checkIdentical(); s.status().RepairedBlocks == 0 {
		t.Error("nothing was repaired")
	}
}

func TestBusyEngineCannotKeepItsSuccessorOut(t *testing.T) {
	s := newMixedScene(t, layout{buckets: 1}, 2)
	s.nodes[0].disk.latency = 20 * time.Millisecond
	old := s.device()
	var again func(error)
	again = func(err error) {
		if err == nil {
			s.after(0, func() {
				s.model.request(old, block.Write, 0, blockSize, func(error) {})
				s.model.request(old, block.Flush, 0, 0, again)
			})
		}
	}
	for range 4 {
		again(nil)
	}
	s.pass(time.Second)
	next := s.attach(s.nodes[0])
	if !s.until(3*time.Second, func() bool { return next.opened && old.engine.Status().Phase == engine.Deposed }) {
		t.Errorf("the new engine: %+v", s.status())
	}
}

func TestReadsPreferADiskToABucket(t *testing.T) {
	s := newMixedScene(t, layout{disks: 1, buckets: 1}, 2)
	s.fill()
	stop := s.keepBusy(4, func() (block.Op, int64, int64) { return block.Read, 0, blockSize })
	s.pass(time.Second)
	if reads, paid := stop(), s.status().Replicas[1].Reads; paid*100 > int64(reads) {
		t.Errorf("%d of %d reads went to the bucket", paid, reads)
	}
}
