package sim

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// commitBesideReads has one disk take about 50 ms to flush, and returns the mean times of a commit's write and flush.
func commitBesideReads(s scene, reads bool) (write, flush time.Duration) {
	const commits = 20
	s.nodes[0].disk.latency = 25 * time.Millisecond
	for i := range 2 * commits {
		if reads {
			s.try(block.Read, tiny.Region, blockSize)
		}
		if w, f := s.must(block.Write, 0, blockSize), s.must(block.Flush, 0, 0); i >= commits {
			write, flush = write+w/commits, flush+f/commits
		}
	}
	return write, flush
}

func TestSlowCommitsWaitInTheirWritesOnlyBesideReads(t *testing.T) {
	for _, reads := range []bool{false, true} {
		if write, flush := commitBesideReads(newScene(t, 2, 2), reads); (write > 5*flush) != reads || (flush > 5*write) == reads {
			t.Errorf("with reads %t, a write takes %v and its flush %v", reads, write, flush)
		}
	}
}

func TestADeposedEngineCompletesNoRollCall(t *testing.T) {
	s := newScene(t, 2, 2)
	commitBesideReads(s, true)
	old := s.device()
	s.nodes[0].disk.latency = 0
	// It hears nothing until it is too late.
	old.node.cutOff++
	next := s.attach(s.nodes[0])
	s.await("the takeover", func() bool { return next.opened })
	old.node.cutOff--
	var outcome error
	s.model.request(old, block.Flush, 0, 0, func(err error) { outcome = err })
	s.await("the flush to fail", func() bool { return outcome != nil })
}

func TestReadPlanKeepsTheTargetForLess(t *testing.T) {
	const percentile, within, dearCost = 0.98, 30 * time.Millisecond, 10
	s := newScene(t, 2, 2)
	cheap, dear := s.nodes[0], s.nodes[1]
	cheap.readCost, dear.readCost = 1, dearCost
	// One operation in 25 takes up to 40 times this, and a read makes two.
	cheap.disk.latency = 4 * time.Millisecond
	s.ceilings.Latency = readplan.Target{Fraction: percentile, Within: within}
	s.device().engine.Update(s.settings(s.device().node))
	s.pass(20 * time.Second)

	measure := func(span time.Duration) (inTime, cost float64) {
		before, reads := s.status().Replicas, 0.0
		for end := s.now + span; s.now < end; reads++ {
			if s.must(block.Read, 0, blockSize) <= within {
				inTime++
			}
		}
		for i, r := range s.status().Replicas {
			cost += float64(r.Reads-before[i].Reads) * s.node(r.Backend).readCost
		}
		return inTime / reads, cost / reads
	}
	for _, when := range []string{"at first", "with the cheap replica twice as slow"} {
		measure(30 * time.Second)
		inTime, cost := measure(time.Minute)
		t.Logf("%s: %.2f%% in time, at a cost of %.2f", when, 100*inTime, cost)
		if inTime < percentile || cost > dearCost/2 || s.status().Latency.Missed {
			t.Errorf("the target was missed, or kept dearly: %+v", s.status().Latency)
		}
		cheap.disk.latency *= 2
	}

	dear.powerOff()
	if inTime, _ := measure(time.Minute); inTime >= percentile || !s.status().Latency.Missed || s.status().OutOfContract == 0 {
		t.Errorf("with the cheap replica alone: %.2f%% in time, %+v", 100*inTime, s.status())
	}
}
