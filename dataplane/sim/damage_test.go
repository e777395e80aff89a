package sim

import (
	"bytes"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
)

func TestDamageIsFoundAndRepaired(t *testing.T) {
	s := newScene(t, 2, 4)
	s.attach(s.nodes[0])
	s.await("the attach", s.whole)
	s.fill()
	s.flip(s.nodes[0], 10)
	s.flip(s.nodes[1], blockSize+10)
	s.flip(s.nodes[1], 3*tiny.Region)
	if s.must(block.Read, 0, 2*blockSize); s.status().RepairedBlocks != 2 {
		t.Errorf("after a read: %+v", s.status())
	}
	s.device().engine.Scrub(0)
	if s.await("the scrub", s.whole); s.status().RepairedBlocks != 3 || s.status().ScrubOffset != s.size {
		t.Errorf("after a scrub: %+v", s.status())
	}
	s.model.checkIdentical()
}

func TestBlockThatIsBadEverywhereFailsUntilRewritten(t *testing.T) {
	s := newScene(t, 2, 4)
	s.fill()
	s.nodes[0].powerOff()
	s.nodes[0].format()
	s.flip(s.nodes[1], blockSize)
	s.nodes[0].powerOn()
	s.await("the rebuild", s.whole)
	// The copy must know that the block is lost, too.
	s.nodes[1].powerOff()
	s.pass(time.Minute)
	if _ = s.wantError(block.Read, blockSize, 512); s.status().LostBlocks != 1 {
		t.Errorf("status: %+v", s.status())
	}
	s.must(block.Read, 0, blockSize)
	s.must(block.Write, blockSize, blockSize)
	if s.must(block.Read, 0, 2*blockSize); s.status().LostBlocks != 0 {
		t.Errorf("after the write: %+v", s.status())
	}
}

// tearAndDamage crashes the one replica of a volume during a write in place, which leaves one sector of block 0 new.
// Block 3, in the same region, was flushed a moment before, and is damaged.
func tearAndDamage(t *testing.T) scene {
	s := newScene(t, 1, 2)
	n := s.nodes[0]
	n.image.logLimits.LargestWrite = blockSize
	n.killAgent()
	n.startAgent()
	s.fill()
	s.must(block.Write, 0, 2*blockSize)
	s.device().node.powerOff()
	n.image.data.unsynced, n.image.sums.unsynced = n.image.data.unsynced[:1], nil
	n.image.data.settle(n.image.data.versions, func() bool { return true })
	n.powerOff()
	s.flip(n, 3*blockSize)
	s.model.damage[3].alone = true
	n.powerOn()
	return s
}

func TestTornWriteIsNotDamageAndDamageBesideItIsNotTorn(t *testing.T) {
	s := tearAndDamage(t)
	// The log has let go of the write by the second crash.
	s.pass(time.Minute)
	s.nodes[0].powerOff()
	s.nodes[0].powerOn()
	s.attach(s.nodes[0])
	s.await("the attach", func() bool { return s.device().opened })
	s.must(block.Read, 0, 3*blockSize)
	if _ = s.wantError(block.Read, 3*blockSize, blockSize); s.status().RepairedBlocks != 0 || s.status().LostBlocks != 1 || !s.nodes[0].image.marked[0] {
		t.Errorf("status: %+v", s.status())
	}
}

func TestRefusedWriteDoesNotCostItsBlockAfterACrash(t *testing.T) {
	s := newScene(t, 1, 2)
	n := s.nodes[0]
	s.attach(n)
	s.await("the attach", s.whole)
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
	s.pass(time.Minute)
	// The write changes the first block, and finds no room for the second.
	if n.disk.full, s.model.refusals = true, true; s.do(block.Write, 0, tiny.Region) == nil {
		t.Fatal("the write found room")
	}
	s.must(block.Read, 0, 512)
	// Its bytes reach the platter, and their checksum does not.
	n.killAgent()
	n.image.sums.unsynced = nil
	n.startAgent()
	s.must(block.Read, 0, 512)
	s.await("the end of the doubt", func() bool { return bytes.Contains(s.device().view, []byte(`"reconciled":true`)) })
}

func TestLostBlockNeverPassesForTorn(t *testing.T) {
	s := newScene(t, 1, 2)
	s.fill()
	s.flip(s.nodes[0], 7)
	_ = s.wantError(block.Read, 0, blockSize)
	s.must(block.Write, 512, 512)
	s.must(block.Flush, 0, 0)
	s.device().node.powerOff()
	s.nodes[0].powerOff()
	s.nodes[0].powerOn()
	s.attach(s.nodes[0])
	s.await("the attach", s.whole)
	_ = s.wantError(block.Read, 0, 512)
}

func TestResyncKeepsTheBytesOfALostBlock(t *testing.T) {
	s := newScene(t, 2, 2)
	s.fill()
	s.nodes[1].powerOff()
	s.must(block.Write, blockSize, blockSize)
	s.must(block.Flush, 0, 0)
	s.flip(s.nodes[0], 7)
	s.nodes[1].powerOn()
	if s.await("the return", s.whole); valueOf(s.nodes[1].image.data.durable, 0) != 1 {
		t.Error("the last intact copy was overwritten")
	}
}

func TestUnreadableBlock(t *testing.T) {
	s := newScene(t, 2, 2)
	s.fill()
	s.nodes[0].disk.unreadableAt = blockSize
	s.device().engine.Scrub(0)
	if s.await("the scrub", s.whole); s.nodes[0].disk.unreadableAt != 0 || s.status().RepairedBlocks != 1 {
		t.Errorf("it was not written again: %+v", s.status())
	}
	// An error that passes, on every member at once, loses nothing.
	s.nodes[0].disk.unreadableAt, s.nodes[1].disk.unreadableAt = blockSize, blockSize
	_ = s.wantError(block.Read, blockSize, blockSize)
	s.nodes[0].disk.unreadableAt, s.nodes[1].disk.unreadableAt = 0, 0
	s.pass(time.Second)
	s.must(block.Read, blockSize, blockSize)
}
