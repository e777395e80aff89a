package iosched

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// A starter ends a millisecond after Start, unless it declines.
type starter struct {
	declines, finishes bool
	starts, runs       atomic.Int64
}

func (s *starter) Run() { s.runs.Add(1) }

func (s *starter) Start(done func(bool)) bool {
	if !s.declines {
		s.starts.Add(1)
		time.AfterFunc(time.Millisecond, func() { done(s.finishes) })
	}
	return !s.declines
}

func TestAStarterIsPacedAndRunOnlyIfItHasNotFinished(t *testing.T) {
	const tasks = 4000
	for name, c := range map[string]struct {
		*starter
		wantStarts, wantRuns int64
	}{
		"finishes": {&starter{finishes: true}, tasks, 0},
		"gives up": {&starter{}, tasks, tasks},
		"declines": {&starter{declines: true}, 0, tasks},
	} {
		inBubble(t, stated, func(t *testing.T, g *Scheduler) {
			f := g.NewFlow(scheduler.Contract{})
			for range tasks {
				f.Go(c.starter, scheduler.Write, 512)
			}
			time.Sleep(time.Second)
			between(t, "the rate of one that "+name, float64(f.Stats().Ops), 1900, 2100)
			time.Sleep(2 * time.Second)
			if starts, runs := c.starts.Load(), c.runs.Load(); starts != c.wantStarts || runs != c.wantRuns || f.Stats().Ops != tasks {
				t.Errorf("one that %s: %d starts, %d runs, %+v", name, starts, runs, f.Stats())
			}
		})
	}
}

func TestCloseWaitsForAStarterAndItsRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, s := New(stated, bounds), new(starter)
		g.NewFlow(scheduler.Contract{}).Go(s, scheduler.Write, 512)
		if g.Close(); s.runs.Load() != 1 {
			t.Error("Close returned before the task had run")
		}
	})
}
