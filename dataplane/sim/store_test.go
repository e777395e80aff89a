package sim

import (
	"bytes"
	"slices"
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
	// seals has what each generation names.
	seals map[geometry.Generation][]promise
	// unlogged marks the regions that were changed while there was no room for a log. Damage there passes for a torn write.
	unlogged [trialRegions]bool
	// steps orders the changes and flushes, and flushed is when the last good flush began.
	steps, flushed int
	trialCounts
}

type trialCounts struct{ checked, torn, damaged, lostWithTheLog int }

// A promise is a block's last change.
type promise struct {
	// ended is zero unless that change has succeeded.
	ended  int
	health geometry.Health
	fill   byte
	sealed bool
	// mayTear is set from a change that may be made in place, until the block is known to be good again.
	mayTear bool
}

const (
	trialRegions = 3
	// A region's records take more than a sector, so a batch of the journal can tear.
	trialRegion = 48 * blockSize
)

func (s *storeTrial) step() int { s.steps++; return s.steps }

func (s *storeTrial) seal(d *store.Disk, region int64, all []promise) {
	generation := geometry.Generation(s.rand.Uint64() | 4)
	s.seals[generation] = slices.Clone(all)
	if d.Seal(region*trialRegion, generation) == nil && d.Generations()[region] == generation {
		for i := range all {
			all[i].sealed = true
		}
	}
}

// change makes one in a region that nothing else changes.
func (s *storeTrial) change(d *store.Disk, region int64) {
	all := s.blocks[region*trialRegion/blockSize:][:trialRegion/blockSize]
	if s.oneIn(20) {
		s.seal(d, region, all)
		return
	}
	// Half of them meet the few blocks that others do.
	first, count := s.rand.IntN(len(all)>>(3*s.rand.IntN(2))), 1
	if s.oneIn(20) {
		first, count = 0, len(all)
	} else if s.oneIn(3) {
		count = 1 + s.rand.IntN(min(5, len(all)-first))
	}
	offset, length, kind := region*trialRegion+int64(first)*blockSize, int64(count)*blockSize, s.rand.IntN(24)
	inPlace := kind <= 3 || length > s.node.image.logLimits.LargestWrite || s.node.disk.full
	for i := range all {
		if all[i].sealed = false; first <= i && i < first+count {
			all[i] = promise{mayTear: all[i].mayTear || inPlace}
		}
	}
	s.unlogged[region] = s.unlogged[region] || s.node.disk.full && s.node.image.meta.durable[8] < 3
	made := promise{health: geometry.Good}
	var err error
	switch kind {
	case 0:
		made.health, err = geometry.Spoilt, d.Spoil(offset, length)
	case 1, 2, 3:
		err = d.Zero(offset, length)
	default:
		made.fill = byte(s.rand.Uint32())
		err = d.Write(offset, bytes.Repeat([]byte{made.fill}, int(length)))
	}
	if made.ended = s.step(); err != nil {
		return
	}
	for i := first; i < first+count; i++ {
		made.mayTear = all[i].mayTear
		all[i] = made
	}
	if data, err := d.Read(offset, length); err == nil && bytes.Count(data.Bytes, []byte{made.fill}) != int(length) {
		s.failf("the blocks at %d do not read as they were just written", offset)
	}
}

// adopt takes the good blocks that the last process left unflushed. The next flush has to cover those too.
func (s *storeTrial) adopt(d *store.Disk) error {
	data, health, err := s.inspect(d)
	for i, b := range s.blocks {
		if err == nil && b.ended == 0 && health[i] == geometry.Good {
			s.blocks[i] = promise{ended: s.step(), health: geometry.Good, fill: data[i*blockSize], mayTear: b.mayTear}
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
	repeat := func(pause time.Duration, f func()) {
		p.spawn(0, func() {
			for !p.dead {
				f()
				p.sleep(s.upTo(pause))
			}
		})
	}
	s.node.disk.failing, s.node.disk.full, s.node.disk.sudden = false, s.oneIn(10), s.oneIn(2)
	p.spawn(0, func() {
		d, err := store.Open(s.node.image.open(p, &s.node.disk), func() sync.Locker { return &lock{process: p} })
		if err != nil || s.adopt(d) != nil {
			return
		}
		for region := range int64(trialRegions) {
			repeat(time.Millisecond, func() { s.change(d, region) })
		}
		repeat(time.Millisecond<<s.rand.IntN(5), d.WriteBack)
		repeat(time.Millisecond<<s.rand.IntN(5), func() {
			if began := s.step(); d.Flush() == nil {
				s.flushed = began
			}
		})
	})
	s.until(s.upTo(160*time.Millisecond>>s.rand.IntN(5)), func() bool { return false })
	if s.node.disk.failing = s.oneIn(4); s.node.disk.failing {
		s.until(s.upTo(2*time.Millisecond), func() bool { return false })
	}
	p.kill()
	for i, b := range s.blocks {
		if b.ended > s.flushed && !b.sealed || b.ended == 0 {
			s.blocks[i] = promise{mayTear: b.mayTear}
		} else {
			s.blocks[i].mayTear = false
		}
	}
	if s.oneIn(3) {
		s.node.image.cutPower(&s.clock)
	}
}

// A mishap comes on top of a power cut.
type mishap int

const (
	noMishap mishap = iota
	// Only sealed regions are promised then.
	journalLost
	// A byte of every block is flipped in the image.
	imageDamaged
	// A sector or a page of the log holds garbage.
	logDamaged
	mishaps
)

func (s *storeTrial) strike(left *image, m mishap) {
	spoil := func(f *file, at, length int) {
		for i := range length {
			f.durable[at+i] ^= byte(1 + i%255)
		}
	}
	switch m {
	case journalLost:
		left.journal = new(file)
	case imageDamaged:
		for b := range s.blocks {
			spoil(left.data, b*blockSize+s.rand.IntN(blockSize), 1)
		}
	case logDamaged:
		if unit := []int{sectorSize, blockSize}[s.rand.IntN(2)]; left.meta.durable[8] >= 3 {
			spoil(left.log, s.rand.IntN(len(left.log.durable)/unit)*unit, unit)
		}
	}
}

// check cuts the power to a copy.
func (s *storeTrial) check(m mishap) {
	left := s.node.image.clone()
	left.cutPower(&s.clock)
	s.strike(left, m)
	d, err := store.Open(left.open(&process{clock: &s.clock}, new(disk)), func() sync.Locker { return new(sync.Mutex) })
	if err != nil {
		s.failf("after mishap %d the replica does not open: %v", m, err)
		return
	}
	data, health, err := s.inspect(d)
	if err != nil {
		s.failf("after mishap %d the replica cannot be read: %v", m, err)
		return
	}
	want := func(i int, b promise) {
		switch {
		case m == imageDamaged && health[i] == geometry.Damaged && b.ended > 0:
			s.damaged++
		case m == logDamaged && health[i] == geometry.Spoilt && b.health != geometry.Spoilt:
			s.lostWithTheLog++
		case b.ended > 0 && (health[i] != b.health || b.health == geometry.Good && bytes.Count(data[i*blockSize:][:blockSize], []byte{b.fill}) != blockSize):
			s.failf("after mishap %d, block %d has health %d and starts with %d, not %+v", m, i, health[i], data[i*blockSize], b)
		}
	}
	for i, b := range s.blocks {
		unlogged := s.unlogged[i*blockSize/trialRegion]
		if m == imageDamaged && health[i] == geometry.Torn && unlogged {
			health[i] = geometry.Damaged
		}
		switch {
		case m == journalLost && !b.sealed:
		case b.ended > 0:
			s.checked++
			want(i, b)
		case health[i] == geometry.Damaged && b.mayTear && unlogged:
			// It was sealed while it was torn, which no engine does.
		case health[i] == geometry.Torn && b.mayTear:
			s.torn++
		case health[i] == geometry.Torn, health[i] == geometry.Damaged && m == noMishap:
			s.failf("after mishap %d, block %d has health %d; it is %+v", m, i, health[i], b)
		}
	}
	for region, generation := range d.Generations() {
		for i, b := range s.seals[generation] {
			want(region*trialRegion/blockSize+i, b)
		}
		if generation == geometry.Blank && m != imageDamaged && bytes.Count(data[region*trialRegion:][:trialRegion], []byte{0}) != trialRegion {
			s.failf("after mishap %d, region %d is Blank and has data", m, region)
		}
	}
}

func TestFlushedWritesOutliveAnyCrash(t *testing.T) {
	var total trialCounts
	seeds := number(t, "SLUICE_SIM_SEEDS", 200) / 2
	for seed := uint64(1); seed <= seeds; seed++ {
		w := newWorld(seed, layout{disks: 1}, trialRegions*trialRegion, geometry.Geometry{Extent: blockSize, Region: trialRegion}, nil)
		s := storeTrial{world: w, node: w.nodes[0], blocks: make([]promise, w.size/blockSize), seals: map[geometry.Generation][]promise{}, trialCounts: total}
		s.node.image.limits = journalLimits[1]
		for range 12 {
			s.live()
			for m := range mishaps {
				s.check(m)
			}
		}
		w.stop()
		if total = s.trialCounts; w.failure != nil {
			t.Fatalf("seed %d: %v", seed, w.failure)
		}
	}
	if t.Logf("blocks: %+v", total); min(total.checked, total.torn, total.damaged, 4*total.lostWithTheLog) < int(seeds) {
		t.Error("the crashes showed too little")
	}
}
