package sim

import (
	"context"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/s3store"
)

// schedule injects faults. Each ends by itself, and several may overlap.
type schedule struct {
	*world
	// enabled is this run's choice of faults. Leaving some out makes the rest meet more often.
	enabled []fault
	// calm is set if none of them can tear a write.
	calm bool
	// sharing is set once the volume is one that readers share.
	sharing bool
	// rewinds is set if the record may go back in time or be lost.
	rewinds bool
}

type fault struct {
	inject func(*schedule)
	tears  bool
}

var faults = []fault{
	{(*schedule).killAgent, true},
	{(*schedule).killInMidStep, true},
	{(*schedule).killInMidCommit, true},
	{(*schedule).cutPower, true},
	{(*schedule).blackOut, true},
	{(*schedule).fillDisks, true},
	{(*schedule).failDisk, true},
	{(*schedule).loseImage, true},
	{(*schedule).isolate, false},
	{(*schedule).severLink, false},
	{(*schedule).slowDisk, false},
	{(*schedule).hangDisk, false},
	{(*schedule).stopRecord, false},
	{(*schedule).upsetRecord, false},
	{(*schedule).takeOver, false},
	{(*schedule).flipBytes, false},
	{(*schedule).scrub, false},
	{(*schedule).retire, false},
	{(*schedule).takePoint, false},
	{(*schedule).takePoint, false},
	{(*schedule).takePoint, false},
	{(*schedule).dropPoint, false},
	{(*schedule).grow, false},
}

func newSchedule(w *world, rewinds bool) *schedule {
	s := &schedule{world: w, calm: w.oneIn(8), rewinds: rewinds}
	s.restores.attachAgain = func(n *node) { s.startClients(s.attach(n)) }
	if s.chooseFaults(); rewinds {
		s.enabled = append(s.enabled, fault{inject: (*schedule).restoreRecord}, fault{inject: (*schedule).loseRecord})
	}
	return s
}

func (s *schedule) chooseFaults() {
	for len(s.enabled) == 0 {
		for _, f := range faults {
			if s.oneIn(2) && (!f.tears || !s.calm) {
				s.enabled = append(s.enabled, f)
			}
		}
	}
}

func (s *schedule) inject() {
	for again := true; again; again = s.oneIn(4) {
		s.enabled[s.rand.IntN(len(s.enabled))].inject(s)
	}
}

// longestFault is past every limit after which the engine gives up on a replica.
const longestFault = 40 * time.Second

func (s *schedule) duration() time.Duration {
	return s.upTo([]time.Duration{50 * time.Millisecond, 2 * time.Second, 12 * time.Second, longestFault}[s.rand.IntN(4)])
}

func (s *schedule) anyNode() *node {
	if s.oneIn(3) {
		return s.device().node
	}
	return s.nodes[s.rand.IntN(len(s.nodes))]
}

func (s *schedule) anyHolder() *node { return s.nodes[s.rand.IntN(len(s.holders()))] }

func (s *schedule) forAWhile(what string, count *int) {
	d := s.duration()
	s.tell("%s for %s", what, d)
	*count++
	s.after(d, func() { *count-- })
}

func (s *schedule) killAgent() {
	n := s.anyNode()
	n.killAgent()
	s.after(s.duration()/4, n.startAgent)
}

func (s *schedule) killInMidStep() { s.killWithin = 1 + s.rand.IntN(12) }

func (s *schedule) killInMidCommit() { s.killAtCommit = true }

func (s *schedule) cutPower() {
	n := s.anyNode()
	n.powerOff()
	s.after(s.duration(), n.powerOn)
}

func (s *schedule) blackOut() {
	for _, n := range s.nodes {
		n.powerOff()
		s.after(s.duration(), n.powerOn)
	}
}

// loseImage replaces a drive. The agent makes a blank image in time, even one
// that it should not because the record still names the old.
func (s *schedule) loseImage() {
	n := s.anyHolder()
	if len(s.members()) < 2 || s.rewinds && !s.othersRemember(n) {
		return
	}
	n.powerOff()
	s.tell("%s: loses its image", n.name)
	if n.image = nil; n.bucket != nil {
		_ = s3store.Remove(context.Background(), n.bucket, bucketFolder) // It never fails.
	}
	s.model.noteLeft(n)
	s.model.excuse(n)
	s.after(s.duration(), n.powerOn)
	s.after(s.duration(), func() {
		if n.image == nil {
			n.format()
		}
	})
}

func (s *schedule) fillDisks() {
	s.model.refusals = true
	all := s.oneIn(2)
	for _, n := range s.holders() {
		if all || s.oneIn(2) {
			s.tell("%s: the disk is full", n.name)
			n.disk.full, n.disk.sudden = true, s.oneIn(2)
			s.model.excuse(n)
			s.after(s.duration(), func() { n.disk.full = false })
		}
	}
}

func (s *schedule) failDisk() {
	n := s.anyHolder()
	s.tell("%s: the disk fails", n.name)
	n.disk.failing = true
	s.model.excuse(n)
	s.after(s.duration(), func() { n.disk.failing = false })
}

func (s *schedule) isolate() {
	n := s.anyNode()
	s.forAWhile(n.name+" is cut off", &n.cutOff)
}

// severLink severs one direction only.
func (s *schedule) severLink() {
	link := [2]*node{s.anyNode(), s.anyNode()}
	s.tell("%s cannot send to %s", link[0].name, link[1].name)
	s.severed[link]++
	s.after(s.duration(), func() { s.severed[link]-- })
}

func (s *schedule) slowDisk() {
	n := s.anyHolder()
	n.disk.latency = s.upTo(200 * time.Millisecond)
	s.tell("%s: the disk takes %s", n.name, n.disk.latency)
	s.after(s.duration(), func() { n.disk.latency = 200 * time.Microsecond })
}

func (s *schedule) hangDisk() {
	n := s.anyHolder()
	n.disk.hungUntil = s.now + s.duration()
	s.tell("%s: the disk hangs until %s", n.name, n.disk.hungUntil)
}

func (s *schedule) stopRecord()  { s.forAWhile("the record is down", &s.record.down) }
func (s *schedule) upsetRecord() { s.forAWhile("the record is erratic", &s.record.erratic) }

// takeOver attaches elsewhere, and leaves the old engine running if it is.
func (s *schedule) takeOver() {
	switch n := s.anyNode(); {
	case !n.running() || !s.reachesRecord(n) || len(s.record.members) == 0:
	case !s.sharing:
		s.startClients(s.attach(n))
	case s.record.sealed():
		s.raiseEpoch(n)
	default:
		s.writeAndSeal(n)
	}
}

// retire takes a replica off the volume's list, and later puts it back.
func (s *schedule) retire() {
	n := s.anyHolder()
	change := func(by int) {
		n.retiring += by
		s.tell("%s: retiring is %d", n.name, n.retiring)
		if d := s.device(); d.serving() && !d.gone {
			d.engine.Update(s.settings(d.node))
		}
	}
	change(1)
	s.after(s.duration(), func() { change(-1) })
}

func (s *schedule) scrub() {
	if d := s.device(); d.serving() && !d.gone {
		d.engine.Scrub(0)
	}
}

// flipBytes damages one disk's copy of a block.
func (s *schedule) flipBytes() {
	members, b := s.members(), s.rand.Int64N(s.size/geometry.BlockSize)
	if len(members) < 2 || s.model.damage[b] != nil || s.record.inDoubt {
		return
	}
	n := members[s.rand.IntN(len(members))]
	if n.bucket != nil || b*geometry.BlockSize >= n.image.size() {
		return
	}
	s.tell("%s: block %d is damaged", n.name, b)
	at := b*geometry.BlockSize + s.rand.Int64N(geometry.BlockSize)
	n.image.data.current[at] ^= 0x55
	n.image.data.durable[at] ^= 0x55
	s.model.damage[b] = &damage{node: n, image: n.image}
}
