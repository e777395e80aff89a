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

func TestTornWriteIsNotDamage(t *testing.T) {
	s := newScene(t, 1, 2)
	s.fill()
	s.must(block.Write, 0, blockSize)
	s.device().node.powerOff()
	// One sector of the block reaches the platter, and its checksum does not.
	im := s.nodes[0].image
	im.data.unsynced, im.sums.unsynced = im.data.unsynced[:1], nil
	im.data.settle(im.data.versions, func() bool { return true })
	s.nodes[0].powerOff()
	s.nodes[0].powerOn()
	s.attach(s.nodes[0])
	s.await("the attach", func() bool { return s.device().opened })
	if s.must(block.Read, 0, blockSize); s.status().RepairedBlocks != 0 || s.status().LostBlocks != 0 {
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
	// The write changes the end of the first block, and finds no room for the second.
	n.disk.full = true
	_ = s.wantError(block.Write, blockSize-512, 512+blockSize)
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
