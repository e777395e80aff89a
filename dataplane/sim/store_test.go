package sim

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
)

// A storeTrial crashes a disk store on its own. An engine would mend a torn block, and so hide a checksum that a flush had lost.
type storeTrial struct {
	*world
	node   *node
	blocks []promise
	// steps orders the changes and flushes, and flushed is when the last good flush began.
	steps, flushed int
	checked        int
}

// A promise is a block's last change.
type promise struct {
	// ended is zero unless that change has succeeded.
	ended  int
	health geometry.Health
	fill   byte
	sealed bool
}

const (
	trialRegions = 3
	// A region's records take more than a sector, so a batch can tear.
	trialRegion = 48 * blockSize
)

func (s *storeTrial) step() int { s.steps++; return s.steps }

// change makes one in a region that nothing else changes.
func (s *storeTrial) change(d *store.Disk, region int64) {
	all := s.blocks[region*trialRegion/blockSize:][:trialRegion/blockSize]
	if s.oneIn(20) {
		if d.Seal(region*trialRegion, geometry.Generation(s.rand.Uint64()|4)) == nil {
			for i := range all {
				all[i].sealed = true
			}
		}
		return
	}
	first, count := s.rand.IntN(len(all)), 1
	if s.oneIn(10) {
		first, count = 0, len(all)
	}
	for i := range all {
		all[i].sealed = false
	}
	clear(all[first:][:count])
	offset, length := region*trialRegion+int64(first)*blockSize, int64(count)*blockSize
	made := promise{health: geometry.Good}
	var err error
	switch s.rand.IntN(24) {
	case 0:
		made.health, err = geometry.Spoilt, d.Spoil(offset, length)
	case 1, 2, 3:
		err = d.Zero(offset, length)
	default:
		made.fill = byte(s.rand.Uint32())
		err = d.Write(offset, bytes.Repeat([]byte{made.fill}, int(length)))
	}
	if made.ended = s.step(); err == nil {
		for i := range count {
			all[first+i] = made
		}
	}
}

// adopt takes the good blocks that the last process left unflushed. The next flush has to cover those too.
func (s *storeTrial) adopt(d *store.Disk) error {
	data, health, err := s.inspect(d)
	for i, b := range s.blocks {
		if err == nil && b.ended == 0 && health[i] == geometry.Good {
			s.blocks[i] = promise{ended: s.step(), health: geometry.Good, fill: data[i*blockSize]}
		}
	}
	return err
}

func (s *storeTrial) inspect(d *store.Disk) ([]byte, []geometry.Health, error) {
	data, health := make([]byte, s.size), make([]geometry.Health, len(s.blocks))
	return data, health, d.Inspect(0, data, health)
}

// live runs one process, which may die at any point, also while it opens the store.
func (s *storeTrial) live() {
	p := &process{clock: &s.clock}
	repeat := func(f func()) {
		p.spawn(0, func() {
			for !p.dead {
				f()
				p.sleep(s.upTo(time.Millisecond))
			}
		})
	}
	s.node.disk.failing, s.node.disk.full = false, s.oneIn(10)
	p.spawn(0, func() {
		d, err := store.Open(s.node.image.open(p, &s.node.disk), func() sync.Locker { return &lock{process: p} })
		if err != nil || s.adopt(d) != nil {
			return
		}
		for region := range int64(trialRegions) {
			repeat(func() { s.change(d, region) })
		}
		repeat(func() {
			if began := s.step(); d.Flush() == nil {
				s.flushed = began
			}
		})
	})
	s.until(s.upTo(40*time.Millisecond>>s.rand.IntN(4)), func() bool { return false })
	if s.node.disk.failing = s.oneIn(4); s.node.disk.failing {
		s.until(s.upTo(2*time.Millisecond), func() bool { return false })
	}
	p.kill()
	for i, b := range s.blocks {
		if b.ended > s.flushed && !b.sealed {
			s.blocks[i] = promise{}
		}
	}
	if s.oneIn(3) {
		s.node.image.cutPower(&s.clock)
	}
}

// check cuts the power to a copy. With the journal lost too, only sealed regions are promised.
func (s *storeTrial) check(journalLost bool) {
	left := s.node.image.clone()
	if left.cutPower(&s.clock); journalLost {
		left.journal = new(file)
	}
	d, err := store.Open(left.open(&process{clock: &s.clock}, new(disk)), func() sync.Locker { return new(sync.Mutex) })
	if err != nil {
		s.failf("the replica does not open: %v", err)
		return
	}
	data, health, err := s.inspect(d)
	if err != nil {
		s.failf("the replica cannot be read: %v", err)
		return
	}
	for i, b := range s.blocks {
		if b.ended == 0 || journalLost && !b.sealed {
			continue
		}
		s.checked++
		if health[i] != b.health || b.health == geometry.Good && bytes.Count(data[i*blockSize:][:blockSize], []byte{b.fill}) != blockSize {
			s.failf("block %d has health %d and starts with %d, not %+v; journal lost: %v", i, health[i], data[i*blockSize], b, journalLost)
		}
	}
}

func TestFlushedChecksumsOutliveAnyCrash(t *testing.T) {
	checked := 0
	for seed := uint64(1); seed <= number(t, "SLUICE_SIM_SEEDS", 200)/2; seed++ {
		w := newWorld(seed, layout{disks: 1}, trialRegions*trialRegion, geometry.Geometry{Extent: blockSize, Region: trialRegion}, nil)
		s := storeTrial{world: w, node: w.nodes[0], blocks: make([]promise, w.size/blockSize)}
		s.node.image.limits = journalLimits[1]
		for range 20 {
			s.live()
			s.check(false)
			s.check(true)
		}
		if checked += s.checked; w.failure != nil {
			t.Fatalf("seed %d: %v", seed, w.failure)
		}
	}
	if t.Logf("%d blocks checked", checked); checked == 0 {
		t.Error("nothing was promised")
	}
}
