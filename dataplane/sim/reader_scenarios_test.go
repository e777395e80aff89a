package sim

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// newSharedScene returns a sealed volume, and a reader on the node with no replica that prefers the first.
func newSharedScene(t *testing.T, replicas int, regions int64) (scene, *device) {
	s := newScene(t, replicas, regions)
	s.fill()
	s.seal()
	return s, s.attachReader(s.nodes[replicas], s.nodes[0].name)
}

func (s scene) seal() {
	s.t.Helper()
	s.await("the seal", func() bool { return s.trySeal(s.device()) })
}

func (s scene) mustRead(d *device, offset, length int64) time.Duration {
	s.t.Helper()
	start := s.now
	if err := s.readShared(d, offset, length); err != nil || s.failure != nil {
		s.t.Fatalf("a read at %d: %v", offset, err)
	}
	return s.now - start
}

// readFrom returns how many of a hundred reads each member is asked.
func (s scene) readFrom(d *device) map[string]int64 {
	s.t.Helper()
	asked := map[string]int64{}
	for _, r := range d.engine.Status().Replicas {
		asked[r.Backend] = -r.Reads
	}
	for range 100 {
		s.mustRead(d, 0, blockSize)
	}
	for _, r := range d.engine.Status().Replicas {
		asked[r.Backend] += r.Reads
	}
	return asked
}

func TestReaderFollowsItsGrant(t *testing.T) {
	for name, target := range map[string]readplan.Target{"no target": {}, "a loose target": {Fraction: 0.9, Within: 5 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			s, d := newSharedScene(t, 3, 2)
			s.ceilings.Latency = target
			for _, n := range []*node{s.nodes[2], s.nodes[1]} {
				// It is the slowest, and the dearest.
				n.disk.latency, n.readCost, d.preferred = 10*time.Millisecond, 1, n.name
				d.tell(s.record.latest())
				s.pass(3 * time.Second)
				if asked := s.readFrom(d); asked[n.name] < 100 || asked[s.nodes[0].name] > 10 {
					t.Errorf("with a grant on %s it asks %v", n.name, asked)
				}
			}
		})
	}
}

func TestReaderFailsOverAndComesBack(t *testing.T) {
	for name, silence := range map[string]func(scene){
		"cut off":               func(s scene) { s.nodes[0].cutOff++; s.after(5*time.Minute, func() { s.nodes[0].cutOff-- }) },
		"hung disk":             func(s scene) { s.nodes[0].disk.hungUntil = s.now + 5*time.Minute },
		"hung disk that greets": func(s scene) { s.nodes[0].disk.hungUntil, s.nodes[0].disk.cached = s.now+5*time.Minute, true },
	} {
		t.Run(name, func(t *testing.T) {
			s, d := newSharedScene(t, 2, 2)
			s.mustRead(d, 0, blockSize)
			silence(s)
			var waited time.Duration
			for end := s.now + 7*time.Minute; s.now < end; s.pass(time.Second) {
				waited += s.mustRead(d, 0, blockSize)
			}
			if waited > 11*time.Second {
				t.Errorf("reads waited %s", waited)
			}
			if asked := s.readFrom(d); asked[s.nodes[0].name] != 100 {
				t.Errorf("afterwards it asks %v", asked)
			}
		})
	}
}

func TestReaderWaitsForMembersThatItHasNotHeardOf(t *testing.T) {
	s := newScene(t, 2, 2)
	s.fill()
	old, fresh := s.nodes[0], s.nodes[1]
	retire := func(n *node, by int) {
		n.retiring += by
		s.raiseEpoch(s.nodes[2])
	}
	s.seal()
	retire(fresh, 1)
	s.await("one member", func() bool { return len(s.record.members) == 1 })
	d := s.attachReader(s.nodes[2], old.name)
	s.mustRead(d, 0, s.size)

	fresh.powerOff()
	fresh.format()
	fresh.powerOn()
	retire(fresh, -1)
	s.await("the copy", func() bool { s.mustRead(d, 0, s.size); return len(s.record.members) == 2 })
	retire(old, 1)
	s.await("the move", func() bool { return len(s.record.members) == 1 })
	old.powerOff()
	old.format()
	old.powerOn()

	done := false
	s.model.sharedRead(d, 0, s.size, func(err error) { done = err == nil })
	if s.pass(5 * time.Minute); done || d.engine.Status().Phase != engine.Waiting {
		t.Fatalf("with its only member gone: %+v", d.engine.Status())
	}
	d.tell(s.record.latest())
	s.await("the read", func() bool { return done })
}

func TestReaderPutsGoodBlocksTogether(t *testing.T) {
	s, d := newSharedScene(t, 2, 2)
	s.flip(s.nodes[0], blockSize)
	s.flip(s.nodes[1], 2*blockSize)
	s.mustRead(d, 512, 5*blockSize)
	if got := d.engine.Status(); got.Replicas[0].BadReads == 0 || got.Replicas[1].BadReads == 0 || got.LostBlocks != 0 {
		t.Errorf("status: %+v", got)
	}

	// The good copy is worth waiting for.
	s.nodes[1].powerOff()
	s.after(time.Minute, s.nodes[1].powerOn)
	if took := s.mustRead(d, blockSize, blockSize); took < time.Minute {
		t.Errorf("the read took %s", took)
	}

	s.flip(s.nodes[1], blockSize)
	s.model.damage[1].alone = true
	if err := s.readShared(d, 0, 4*blockSize); err == nil || d.engine.Status().LostBlocks != 1 {
		t.Errorf("a block that is bad everywhere: %v, %+v", err, d.engine.Status())
	}
	s.mustRead(d, 2*blockSize, 4*blockSize)
}

func TestDamageInASealedVolumeNeverPassesForTorn(t *testing.T) {
	s := newScene(t, 1, 2)
	// The region is still Dirty when the volume is sealed.
	s.must(block.Write, 0, tiny.Region)
	s.seal()
	s.flip(s.nodes[0], 7)
	s.model.damage[0].alone = true
	s.nodes[0].powerOff()
	s.nodes[0].powerOn()
	s.raiseEpoch(s.nodes[0])
	s.await("the comparison", s.whole)
	if err := s.readShared(s.attachReader(s.nodes[1], ""), 0, blockSize); err == nil {
		t.Error("the damaged block was read")
	}
}

func TestLaterWriterEndsAReaderThatWasCutOff(t *testing.T) {
	s, d := newSharedScene(t, 2, 2)
	s.mustRead(d, 0, s.size)
	d.node.cutOff++
	s.attach(s.nodes[0])
	s.await("the attach", s.whole)
	s.fill()
	s.seal()
	for _, n := range s.nodes {
		n.killAgent()
		n.startAgent()
	}
	d.node.cutOff--
	if err := s.readShared(d, 0, s.size); err == nil || d.engine.Status().Phase != engine.Deposed {
		t.Fatalf("got %v, %+v", err, d.engine.Status())
	}
	d.node.killAgent()
	if d.node.startAgent(); d.engine.Status().Phase != engine.Deposed {
		t.Errorf("after a restart: %+v", d.engine.Status())
	}
	s.mustRead(s.attachReader(d.node, ""), 0, s.size)
}

func TestReaderKeepsItsCeilingAndJudgesItsFloor(t *testing.T) {
	s, d := newSharedScene(t, 2, 2)
	s.ceilings = engine.Settings{IOPS: 200, Floor: scheduler.Rates{IOPS: 100}}
	d.tell(s.record.latest())
	count := 0
	var again func(error)
	again = func(error) { count++; s.after(0, func() { s.model.sharedRead(d, 0, blockSize, again) }) }
	for range 4 {
		again(nil)
	}
	if s.pass(20 * time.Second); count < 3950 || count > 4050 || d.engine.Status().Floor.Breached {
		t.Errorf("%d reads in 20 s, and the floor is %+v", count, d.engine.Status().Floor)
	}
	s.nodes[0].disk.latency = 100 * time.Millisecond
	s.pass(20 * time.Second)
	if got := d.engine.Status().Floor; !got.Breached || got.Backend != s.nodes[0].name {
		t.Errorf("on a slow backend the floor is %+v", got)
	}
}

func TestReaderRefusesWrites(t *testing.T) {
	s, d := newSharedScene(t, 1, 1)
	for op, refused := range map[block.Op]bool{block.Write: true, block.Zero: true, block.Flush: false} {
		r := &request{Request: block.Request{Op: op, Length: blockSize, Data: make([]byte, blockSize)}}
		r.done = func(_ []byte, err error) {
			if (err != nil) != refused {
				t.Errorf("op %d: %v", op, err)
			}
		}
		d.submit(r)
		s.await("an answer", func() bool { return r.answered })
	}
	s.mustRead(d, 0, s.size)
}
