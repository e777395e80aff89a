package sim

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// pressure is what the node's backend is under.
func (n *node) pressure() scheduler.Pressure {
	if n.world.now-n.pressedAt > scheduler.PressureLife {
		return scheduler.Pressure{}
	}
	return n.pressed
}

func (s scene) promise(settings engine.Settings) {
	s.ceilings = settings
	s.device().engine.Update(s.settings(s.device().node))
}

// keepCommitting follows each write with a flush. stop returns the number of requests.
func (s scene) keepCommitting() (stop func() int) {
	flush := true
	return s.keepBusy(1, func() (block.Op, int64, int64) {
		if flush = !flush; flush {
			return block.Flush, 0, 0
		}
		return block.Write, 0, blockSize
	})
}

func TestAVolumePressesOnAllItsBackendsOnlyWhileItFallsShort(t *testing.T) {
	s := newScene(t, 2, 8)
	s.promise(engine.Settings{Floor: scheduler.Rates{IOPS: 20}})
	want := func(when string, level scheduler.Level) {
		t.Helper()
		s.pass(time.Second)
		for range 10 {
			s.pass(130 * time.Millisecond)
			if a, b := s.nodes[0].pressure().Floor, s.nodes[1].pressure().Floor; a != level || b != level {
				t.Fatalf("%s the pressures are %d and %d", when, a, b)
			}
		}
	}
	stop := s.keepBusy(4, func() (block.Op, int64, int64) { return block.Read, 0, blockSize })
	want("above its floor", 0)
	stop()
	s.pass(time.Second)

	// One read goes to one replica, and no frame follows it while it hangs.
	s.nodes[0].disk.hungUntil, s.nodes[1].disk.hungUntil = s.now+3*time.Second, s.now+3*time.Second
	done, _ := s.try(block.Read, 0, blockSize)
	want("while a read waits", scheduler.MaxLevel)
	s.await("the read", func() bool { return *done })
	want("once it is idle", 0)
}

func TestSlowFlushesBreachAContract(t *testing.T) {
	for name, c := range map[string]struct {
		settings engine.Settings
		missedOn func(engine.Status) string
	}{
		"floor":   {engine.Settings{Floor: scheduler.Rates{IOPS: 10}}, func(s engine.Status) string { return s.Floor.Backend }},
		"latency": {engine.Settings{Latency: readplan.Target{Fraction: 0.8, Within: 60 * time.Millisecond}}, func(s engine.Status) string { return s.Latency.Backend }},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, 2, 8)
			s.promise(c.settings)
			defer s.keepCommitting()()
			slow := s.nodes[1]
			for _, want := range []string{"", slow.name, ""} {
				// The other replica answers each write, so only the flushes wait.
				if slow.disk.latency = time.Millisecond; want != "" {
					slow.disk.latency = 40 * time.Millisecond
				}
				if s.pass(12 * time.Second); c.missedOn(s.status()) != want {
					t.Errorf("with a latency of %v on %s: %+v, %+v", slow.disk.latency, slow.name, s.status().Floor, s.status().Latency)
				}
			}
			if status := s.status(); status.Flushes == 0 || status.Latencies.Flush.Count() != status.Flushes || status.Latencies.Flush.Percentile(100) < 40*time.Millisecond {
				t.Errorf("%d flushes took %v", status.Flushes, status.Latencies.Flush)
			}
		})
	}
}

func TestARequestThatHangsMissesItsContractBeforeItEnds(t *testing.T) {
	s := newScene(t, 1, 8)
	s.promise(engine.Settings{Floor: scheduler.Rates{IOPS: 1000}, Latency: readplan.Target{Fraction: 0.99, Within: time.Second}})
	s.nodes[0].disk.hungUntil = s.now + time.Hour
	s.try(block.Flush, 0, 0)
	if s.pass(10 * time.Second); !s.status().Floor.Breached || !s.status().Latency.Missed {
		t.Errorf("%+v, %+v", s.status().Floor, s.status().Latency)
	}
}

func TestLittleIsSentAheadToASqueezedBackend(t *testing.T) {
	s := newScene(t, 2, 2)
	s.nodes[0].squeezed = true
	s.must(block.Flush, 0, 0)
	s.nodes[0].cutOff++
	stop := s.keepBusy(1, func() (block.Op, int64, int64) { return block.Write, 0, blockSize })
	s.pass(200 * time.Millisecond)
	if ahead := stop(); ahead != 2 {
		t.Errorf("%d writes went ahead of a squeezed member", ahead)
	}
}

func TestNoticesKeepAMemberThatIsNotReading(t *testing.T) {
	for notices, members := range map[int]int{0: 1, 6: 2} {
		s := newScene(t, 2, 2)
		s.must(block.Flush, 0, 0)
		s.pass(time.Second)
		// A pipe that is not empty starts no pump of its own.
		c := s.nodes[0].dialled
		c.out.queue = append(c.out.queue, func() {})
		s.after(6800*time.Millisecond, c.out.pump)
		for i := range time.Duration(notices) {
			s.after((i+1)*time.Second, func() { c.Receive(wire.Reply{Tag: wire.NoticeTag, Squeezed: true}) })
		}
		s.must(block.Write, 0, blockSize)
		if s.must(block.Flush, 0, 0); len(s.record.members) != members || notices > 0 && s.nodes[0].dialled != c {
			t.Errorf("with %d notices the set is %v, or the connection was ended", notices, s.record.members)
		}
	}
}
