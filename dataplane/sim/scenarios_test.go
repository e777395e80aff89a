package sim

import (
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

func TestCeilingsHold(t *testing.T) {
	const span = 20 * time.Second
	for name, c := range map[string]struct {
		ceilings engine.Settings
		length   int64
		want     float64
	}{
		"bandwidth":        {engine.Settings{BytesPerSecond: 100 * 4 * blockSize}, 4 * blockSize, 100},
		"IOPS":             {engine.Settings{IOPS: 150}, blockSize, 150},
		"the lower of two": {engine.Settings{BytesPerSecond: 50 * blockSize, IOPS: 150}, blockSize, 50},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, 2, 8)
			s.ceilings = c.ceilings
			s.device().engine.Update(s.settings(s.device().node))
			s.pass(time.Minute)
			stop := s.keepBusy(8, func() (block.Op, int64, int64) {
				return []block.Op{block.Read, block.Write}[s.rand.IntN(2)], s.rand.Int64N(8) * tiny.Region, c.length
			})
			s.pass(span)
			if got := float64(stop()) / span.Seconds(); math.Abs(got/c.want-1) > 0.02 {
				t.Errorf("%.1f requests a second, want %.0f", got, c.want)
			}
		})
	}
}

func TestSilentMemberPausesFlushesBriefly(t *testing.T) {
	for name, silence := range map[string]func(scene){
		"cut off":   func(s scene) { s.nodes[0].cutOff++ },
		"power off": func(s scene) { s.nodes[0].powerOff() },
		"hung disk": func(s scene) { s.nodes[0].disk.hungUntil = s.now + time.Hour },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, 2, 2)
			silence(s)
			if took := s.must(block.Write, 0, blockSize); took > time.Second {
				t.Errorf("a write waited %s for the silent member", took)
			}
			if took := s.must(block.Flush, 0, 0); took > 9*time.Second {
				t.Errorf("a flush waited %s", took)
			}
			if len(s.record.members) != 1 {
				t.Errorf("the set is %v", s.record.members)
			}
		})
	}
}

func TestRestartedAgentStaysInTheSet(t *testing.T) {
	s := newScene(t, 2, 2)
	s.must(block.Write, 0, blockSize)
	before := s.record.revision()
	s.nodes[0].powerOff()
	s.after(2*time.Second, s.nodes[0].powerOn)
	s.must(block.Flush, 0, 0)
	if changes := s.record.revision() - before; changes != 0 {
		t.Errorf("the set changed %d times", changes)
	}
}

func TestWritesWaitForAMemberWhoseBacklogIsFull(t *testing.T) {
	for length, want := range map[int64]int{block.SectorSize: 20, 4 * blockSize: 5} {
		s := newScene(t, 2, 2)
		s.nodes[0].disk.latency = time.Second
		stop := s.keepBusy(1, func() (block.Op, int64, int64) { return block.Write, 0, length })
		s.pass(300 * time.Millisecond)
		if ahead := stop(); ahead != want {
			t.Errorf("%d writes of %d bytes went ahead of a slow member, want %d", ahead, length, want)
		}
		s.nodes[0].disk.latency = time.Millisecond
		if s.must(block.Flush, 0, 0); !s.whole() {
			t.Errorf("the member was lost: %+v", s.status())
		}
	}
}

func TestReadsGoRoundASlowMember(t *testing.T) {
	s := newScene(t, 2, 2)
	s.attach(s.nodes[0])
	s.await("the attach", s.whole)
	s.nodes[0].disk.latency = 100 * time.Millisecond
	var total time.Duration
	for range 500 {
		total += s.must(block.Read, 0, blockSize)
	}
	if total > 500*10*time.Millisecond {
		t.Errorf("a read takes %s on average", total/500)
	}
}

func TestReadsStayWithALocalMemberThatIsOnlyCrowded(t *testing.T) {
	s := newScene(t, 2, 2)
	s.attach(s.nodes[0])
	s.await("the attach", s.whole)
	s.nodes[0].disk.latency, s.nodes[0].disk.crowded = 10*time.Millisecond, true
	before := s.status().Replicas[1].Reads
	for range 100 {
		s.must(block.Read, 0, blockSize)
	}
	if remote := s.status().Replicas[1].Reads - before; remote > 0 {
		t.Errorf("%d reads crossed the network", remote)
	}
}

func TestOnlyTheDifferenceIsCopied(t *testing.T) {
	s := newScene(t, 2, 64)
	s.fill()
	away := s.nodes[0]
	// Seals are left to the kernel's writeback. One that a power cut loses adds a region to compare.
	away.image.meta.settle(math.MaxUint64, func() bool { return true })
	away.powerOff()
	for region := int64(3); region < 64; region += 20 {
		s.must(block.Write, region*tiny.Region, blockSize)
	}
	s.must(block.Flush, 0, 0)
	// The engine that saw it leave is long gone when it returns.
	s.device().node.powerOff()
	s.attach(s.nodes[1])
	away.disk.inspected = 0
	away.powerOn()
	s.await("the return", s.whole)
	if got := s.status().Replicas[1].CopiedBytes; got != 4*tiny.Extent {
		t.Errorf("%d bytes were copied, want four extents", got)
	}
	if away.disk.inspected != 4*tiny.Region {
		t.Errorf("%d bytes were compared, want four regions", away.disk.inspected)
	}
	s.model.checkIdentical()
}

func TestInterruptedRebuildResumes(t *testing.T) {
	s := newScene(t, 2, 64)
	s.fill()
	fresh := s.nodes[0]
	fresh.powerOff()
	fresh.format()
	fresh.disk.latency = 100 * time.Millisecond
	fresh.powerOn()
	toCheck := func() int64 {
		for _, r := range s.status().Replicas {
			if r.Backend == fresh.name {
				return r.BytesToCheck
			}
		}
		return 0
	}
	s.await("the start", func() bool { return toCheck() > s.size/2 })
	s.await("three quarters", func() bool { return toCheck() <= s.size/4 })
	fresh.killAgent()
	fresh.startAgent()
	s.device().node.powerOff()
	s.attach(s.nodes[1])
	s.await("the second start", func() bool { return toCheck() > 0 })
	if toCheck() > s.size/2 {
		t.Errorf("%d bytes of %d are checked again", toCheck(), s.size)
	}
	s.await("the end", s.whole)
	s.model.checkIdentical()
}

func TestHealthyVolumeNeedsNoRecord(t *testing.T) {
	s := newScene(t, 3, 2)
	s.record.down++
	for _, n := range s.nodes {
		s.must(block.Write, 512, 512)
		n.killAgent()
		s.after(time.Second, n.startAgent)
		s.must(block.Flush, 0, 0)
		s.must(block.Read, 0, blockSize)
	}
}

func TestIOWaitsForTheLastMember(t *testing.T) {
	s := newScene(t, 2, 2)
	s.nodes[0].powerOff()
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
	s.nodes[1].powerOff()
	s.nodes[0].powerOn()
	done, err := s.try(block.Read, 0, blockSize)
	if s.pass(10 * time.Minute); *done || s.status().Phase != engine.Waiting {
		t.Fatalf("with only a stale replica: done %v, %+v", *done, s.status())
	}
	s.nodes[1].powerOn()
	if s.await("the read", func() bool { return *done }); *err != nil {
		t.Error(*err)
	}
}

func TestLostDataFailsForGood(t *testing.T) {
	s := newScene(t, 1, 2)
	s.must(block.Write, 0, blockSize)
	s.nodes[0].powerOff()
	s.nodes[0].format()
	s.nodes[0].powerOn()
	if err := s.wantError(block.Read, 0, blockSize); !strings.Contains(err.Error(), "replaced by another") {
		t.Errorf("the error is %q", err)
	}
	s.device().node.killAgent()
	s.device().node.startAgent()
	if _ = s.wantError(block.Flush, 0, 0); s.status().Phase != engine.Failed {
		t.Errorf("after a restart: %+v", s.status())
	}
}

func TestFullBackends(t *testing.T) {
	s := newScene(t, 2, 4)
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
	s.nodes[0].disk.full = true
	s.must(block.Write, tiny.Region, blockSize)
	s.must(block.Flush, 0, 0)
	if got := s.members(); len(got) != 1 || got[0] != s.nodes[1] {
		t.Fatalf("the set is %v", s.record.members)
	}
	s.nodes[1].disk.full = true
	if err := s.wantError(block.Write, 2*tiny.Region, blockSize); !errors.Is(err, block.ErrNoSpace) {
		t.Errorf("the error is %v", err)
	}
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
	s.must(block.Read, tiny.Region, blockSize)
	s.nodes[0].disk.full, s.nodes[1].disk.full = false, false
	s.await("the return", s.whole)
}

func TestADiskThatFillsBeforeWriteBackLosesNothing(t *testing.T) {
	s := newScene(t, 1, 4)
	n := s.nodes[0]
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
	n.disk.full = true
	s.pass(time.Minute)
	n.powerOff()
	n.powerOn()
	s.must(block.Read, 0, blockSize)
	if valueOf(n.image.data.durable, 0) != 0 {
		t.Fatal("the image had room")
	}
	n.disk.full = false
	if !s.until(time.Minute, func() bool { return valueOf(n.image.data.durable, 0) == 1 }) {
		t.Error("the block never reached the image")
	}
}

func TestRequestThatPanicsFailsAlone(t *testing.T) {
	s := newScene(t, 1, 4)
	s.must(block.Write, 0, blockSize)
	s.nodes[0].disk.panicAt = tiny.Region
	for _, op := range []block.Op{block.Read, block.Write} {
		if err := s.wantError(op, tiny.Region, tiny.Region); !strings.Contains(err.Error(), "panic") {
			t.Errorf("the error is %q", err)
		}
		s.must(block.Write, 2*tiny.Region, blockSize)
		s.must(block.Flush, 0, 0)
		s.must(block.Read, 0, blockSize)
	}
}

func TestRetiringMemberLeavesUnlessItIsTheLast(t *testing.T) {
	s := newScene(t, 2, 2)
	settings := s.settings(s.device().node)
	settings.Replicas[0].Retiring, settings.Replicas[1].Retiring = true, true
	s.device().engine.Update(settings)
	s.pass(time.Minute)
	if len(s.record.members) != 1 || len(s.status().Replicas) != 1 {
		t.Errorf("the set is %v, and the status %+v", s.record.members, s.status())
	}
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
}

func TestFloorIsJudgedOnlyWhileItIsAskedFor(t *testing.T) {
	s := newScene(t, 1, 8)
	s.ceilings.Floor.IOPS = 200
	s.device().engine.Update(s.settings(s.device().node))
	read := func() (block.Op, int64, int64) { return block.Read, 0, blockSize }
	want := func(when string, breached bool) {
		t.Helper()
		s.pass(12 * time.Second)
		if got := s.status().Floor; got.Breached != breached || breached && got.Backend != s.nodes[0].name {
			t.Errorf("%s: %+v", when, got)
		}
	}
	disk := &s.nodes[0].disk
	disk.latency = 5 * time.Millisecond
	want("idle", false)
	stop := s.keepBusy(1, read)
	want("with one request at a time, below the floor", false)
	if rate := stop() / 12; rate >= 200 {
		t.Fatalf("it got %d requests a second", rate)
	}
	stop = s.keepBusy(8, read)
	want("busy", false)
	disk.latency = 100 * time.Millisecond
	want("on a slow disk", true)
	disk.latency = 5 * time.Millisecond
	want("on the mended disk", false)
	disk.latency = 100 * time.Millisecond
	want("on a slow disk again", true)
	stop()
	s.pass(5 * time.Second)
	if want("idle again", false); s.status().Floor.Short == 0 {
		t.Error("no shortfall was counted")
	}
}

func TestMemberThatIsAwayIsNotGivenUpForADyingOne(t *testing.T) {
	s := newScene(t, 2, 2)
	s.nodes[0].disk.hungUntil = s.now + time.Hour
	s.nodes[1].killAgent()
	s.after(8*time.Second, s.nodes[1].startAgent)
	s.must(block.Write, 0, blockSize)
	s.must(block.Flush, 0, 0)
}

func TestAFlushAheadDoesNotVouchForADyingMember(t *testing.T) {
	s := newScene(t, 2, 2)
	for range 5 {
		s.must(block.Write, 0, blockSize)
		s.pass(2 * time.Second)
	}
	s.nodes[1].killAgent()
	s.after(12*time.Second, s.nodes[1].startAgent)
	for range 2 {
		s.must(block.Write, 0, blockSize)
		s.pass(2 * time.Second)
	}
	s.nodes[0].disk.hungUntil = s.now + time.Hour
	s.pass(10 * time.Second)
	if took := s.must(block.Flush, 0, 0); took > time.Minute {
		t.Errorf("a flush waited %s for the hung member", took)
	}
}

func TestHungLastMemberIsReported(t *testing.T) {
	s := newScene(t, 1, 2)
	s.nodes[0].disk.hungUntil = s.now + time.Minute
	done, _ := s.try(block.Read, 0, blockSize)
	s.await("the report", func() bool { return s.status().Phase == engine.Waiting })
	s.await("the read", func() bool { return *done && s.status().Phase == engine.Serving })
}

func TestMemberThatCannotBeRepairedLeaves(t *testing.T) {
	s := newScene(t, 2, 2)
	s.nodes[0].cutOff++
	s.must(block.Write, 0, blockSize)
	s.device().node.powerOff()
	s.nodes[0].cutOff--
	s.nodes[0].disk.full = true
	s.attach(s.nodes[1])
	s.await("the attach", func() bool { return s.device().opened })
	s.must(block.Read, 0, blockSize)
}
