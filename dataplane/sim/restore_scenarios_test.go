package sim

import (
	"bytes"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// leftBehind returns a backup from before the first node missed a flushed write. Nothing is attached.
func leftBehind(t *testing.T, l layout) (scene, lineage.State) {
	s := newMixedScene(t, l, 2)
	s.fill()
	backup := s.record.state()
	s.nodes[0].powerOff()
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	s.device().detach()
	s.restores.attachAgain = func(n *node) { s.attach(n) }
	return s, backup
}

func (s scene) awaitService() {
	s.t.Helper()
	s.await("service", func() bool { return s.device().opened })
}

func TestTheNewestReplicaWinsARestoreThatNobodyNoticed(t *testing.T) {
	for _, l := range []layout{{disks: 2}, {disks: 1, buckets: 1}} {
		s, backup := leftBehind(t, l)
		s.nodes[0].powerOn()
		s.restore(backup, false)
		s.attach(s.nodes[0])
		s.awaitService()
		s.must(block.Read, 0, s.size)
		s.await("the stale replica's return", s.whole)
		s.model.checkIdentical()
	}
}

func TestARecordInDoubtWaitsForAMemberThatIsAway(t *testing.T) {
	s, backup := leftBehind(t, layout{disks: 2})
	s.nodes[1].powerOff()
	s.nodes[0].powerOn()
	s.restore(backup, true)
	s.attach(s.nodes[0])
	if s.pass(time.Hour); s.device().opened {
		t.Fatal("the stale replica serves")
	}
	s.nodes[1].powerOn()
	s.awaitService()
	s.must(block.Read, 0, s.size)
}

func TestARecordInDoubtWaitsForAJoinerThatItDoesNotList(t *testing.T) {
	s, _ := leftBehind(t, layout{disks: 2})
	joiner, member, backup := s.nodes[0], s.nodes[1], s.record.state()
	s.attach(s.nodes[2])
	s.awaitService()
	joiner.powerOn()
	s.await("the join", func() bool { return len(s.record.members) == 2 })
	member.powerOff()
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	s.device().detach()
	if memory, err := member.storedMemory(); err != nil || len(memory.Members) != 1 {
		t.Fatalf("the member was to fail before it heard of the join: %+v, %v", memory, err)
	}

	joiner.powerOff()
	member.powerOn()
	s.restores.unplaced = joiner
	s.restore(backup, true)
	s.attach(member)
	if s.pass(time.Hour); s.device().opened {
		t.Fatal("the stale replica serves")
	}
	s.restores.unplaced = nil
	joiner.powerOn()
	s.awaitService()
	s.must(block.Read, 0, s.size)
}

func TestAForkIsNeitherOverwrittenNorObeyed(t *testing.T) {
	s, backup := leftBehind(t, layout{disks: 2})
	// The history that is lost has the higher epoch.
	for range 3 {
		s.attach(s.nodes[1])
		s.awaitService()
	}
	newest := bytes.Clone(s.nodes[1].platter())
	s.nodes[1].powerOff()
	s.nodes[0].powerOn()
	// The model knows of one history, so it starts anew and passes over what is on the platters.
	s.model = newModel(s.world)
	for b := range s.size / blockSize {
		s.model.damage[b] = &damage{}
	}
	s.record.setState(backup)
	d := s.attach(s.nodes[0])
	s.awaitService()
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)

	s.nodes[1].powerOn()
	if s.pass(time.Minute); !bytes.Equal(s.nodes[1].platter(), newest) || d.engine.Status().Phase != engine.Serving {
		t.Fatalf("the fork has been overwritten, or has ended the engine: %+v", s.status())
	}
	s.nodes[1].agent.spawn(0, func() { s.askReplica(s.nodes[1]) })
	s.await("a new replica", s.whole)
	if len(s.restores.kept) != 1 || !bytes.Equal(s.restores.kept[0].data.durable, newest) {
		t.Error("the fork was not kept")
	}
	s.must(block.Read, 0, s.size)
}

// The old member dies before it can store the set that the newcomer has joined.
func TestARecordInDoubtWaitsForAReplicaThatMayHaveJoined(t *testing.T) {
	s, _ := leftBehind(t, layout{disks: 2})
	joiner, old := s.nodes[0], s.nodes[1]
	s.attach(s.nodes[2])
	s.awaitService()
	backup := s.record.state()
	joiner.powerOn()
	s.await("the proposal", func() bool { return len(s.record.members) == 2 })
	old.powerOff()
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	s.device().detach()

	joiner.powerOff()
	old.powerOn()
	s.restore(backup, true)
	s.attach(old)
	if s.pass(time.Hour); s.device().opened {
		t.Fatal("the old member serves")
	}
	joiner.powerOn()
	s.awaitService()
	s.must(block.Read, 0, s.size)
}

func TestNoReplicaJoinsBeforeTheMembersKnowOfIt(t *testing.T) {
	s := newScene(t, 2, 2)
	retire := func(count int) {
		s.nodes[0].retiring = count
		s.device().engine.Update(s.settings(s.device().node))
	}
	retire(1)
	s.await("one member", func() bool { return len(s.record.members) == 1 })
	s.pass(time.Second)
	// The newcomer lacks nothing, so only the member's disk holds it up.
	s.nodes[1].disk.hungUntil = s.now + 3*time.Second
	retire(0)
	s.await("its return", func() bool { return len(s.record.members) == 2 })
	if memory, err := s.nodes[1].storedMemory(); err != nil || len(memory.Joining) != 1 {
		t.Errorf("the member remembers %+v, %v", memory, err)
	}
}

func TestTwoAttachesNeverServeInOneEpoch(t *testing.T) {
	s := newScene(t, 2, 2)
	backup := s.record.state()
	first := s.attach(s.nodes[0])
	s.awaitService()
	s.record.setState(backup)
	second := s.attach(s.nodes[1])
	s.await("a refusal", func() bool { return second.engine.Status().Later != nil })
	if first.epoch != second.epoch || second.opened || first.engine.Status().Phase != engine.Serving {
		t.Errorf("epochs %d and %d: %+v", first.epoch, second.epoch, first.engine.Status())
	}
}

// An attach that release 0.1 began has no ID, and its replicas remember no set.
func TestAnAttachWithNoLineageGainsOneAndNeedsNoRecordMeanwhile(t *testing.T) {
	w := newWorld(1, layout{disks: 2}, 2*tiny.Region, tiny, nil)
	defer w.stop()
	s := scene{w, t}
	s.record.down++
	d := s.attach(s.nodes[2])
	d.attach, s.record.attach = "", ""
	d.node.killAgent()
	d.node.startAgent()
	s.awaitService()
	s.must(block.Write, 0, s.size)
	s.must(block.Flush, 0, 0)
	s.record.down--
	s.await("the replicas to remember", func() bool { return s.othersRemember(s.nodes[0]) && s.othersRemember(s.nodes[1]) })
	s.must(block.Read, 0, s.size)
}
