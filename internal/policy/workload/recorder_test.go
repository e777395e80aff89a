package workload

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/latency"
)

// A phase is some seconds of one kind of I/O, each request of which takes the same time.
type phase struct {
	seconds                int
	reads, writes, flushes int
	size                   int
	took                   time.Duration
}

var (
	mkfs       = phase{2, 10, 300, 2, 1 << 20, 9 * time.Millisecond}
	initdb     = phase{6, 0, 4000, 2000, 4 << 10, 20 * time.Millisecond}
	bulkLoad   = phase{6, 0, 200, 5, 1 << 20, 40 * time.Millisecond}
	checkpoint = phase{3, 0, 9000, 10, 8 << 10, 80 * time.Millisecond}
	pgbench    = phase{20, 250, 750, 500, 8 << 10, 2048 * time.Microsecond}
	trickle    = phase{1800, 0, 20, 5, 8 << 10, 256 * time.Microsecond}
	evening    = phase{3600, 100, 200, 100, 8 << 10, 512 * time.Microsecond}
	backup     = phase{600, 200, 0, 0, 1 << 20, 512 * time.Microsecond}
)

func (p phase) lasting(d time.Duration) phase { p.seconds = int(d.Seconds()); return p }

func idle(d time.Duration) phase { return phase{}.lasting(d) }

func (p phase) second() *Second {
	s := &Second{Rates: Rates{float64(p.reads + p.writes), float64((p.reads + p.writes) * p.size)}, Flushes: float64(p.flushes)}
	var one latency.Histogram
	one.Add(p.took)
	for bucket, n := range one.Counts {
		s.Read.Counts[bucket], s.Write.Counts[bucket], s.Flush.Counts[bucket] = n*int64(p.reads), n*int64(p.writes), n*int64(p.flushes)
	}
	s.ScaledFlush = s.Flush
	return s
}

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// play starts a new Recorder at each phase of no seconds, as a restarted agent does.
func play(phases ...phase) Profile {
	r, now := NewRecorder(Profile{}), start
	for _, p := range phases {
		if p.seconds == 0 {
			r = NewRecorder(r.Profile())
		}
		s := p.second()
		for range p.seconds {
			now = now.Add(time.Second)
			r.Add(now, s)
		}
	}
	return r.Profile()
}

func TestWhatAProfileRemembers(t *testing.T) {
	var restart phase
	crowded, slowed := phase{10, 50, 150, 100, 8 << 10, 40 * time.Millisecond}, phase{40, 225, 675, 500, 8 << 10, 40 * time.Millisecond}
	day := pgbench.lasting(5 * time.Minute)
	for name, test := range map[string]struct {
		phases []phase
		// like is the phase whose figures are wanted, but for the bytes if they are given.
		like  phase
		bytes float64
	}{
		"a trial run":                     {phases: []phase{pgbench}, like: pgbench},
		"a run straight after its setup":  {phases: []phase{mkfs, initdb, bulkLoad, checkpoint, pgbench}, like: pgbench},
		"most of a run after its setup":   {phases: []phase{mkfs, initdb, bulkLoad, checkpoint, pgbench.lasting(15 * time.Second)}, like: pgbench},
		"a run after a long setup":        {phases: []phase{bulkLoad.lasting(30 * time.Second), pgbench}, like: pgbench},
		"a run after a long trickle":      {phases: []phase{trickle, pgbench}, like: pgbench},
		"a run after a crowded one":       {phases: []phase{mkfs, initdb, bulkLoad, bulkLoad, crowded, pgbench.lasting(30 * time.Second)}, like: pgbench},
		"a run after a slowed one":        {phases: []phase{slowed, pgbench}, like: pgbench},
		"a crowd after the peak":          {phases: []phase{day, slowed.lasting(10 * time.Minute)}, like: pgbench},
		"a checkpoint after the run":      {phases: []phase{pgbench, checkpoint}, like: pgbench},
		"a burst long after the run":      {phases: []phase{pgbench, idle(5 * time.Minute), initdb}, like: pgbench},
		"a trickle after the run":         {phases: []phase{pgbench, trickle}, like: pgbench},
		"hours of trickle after a run":    {phases: []phase{pgbench, trickle.lasting(2 * time.Hour)}, like: trickle},
		"days of idleness":                {phases: []phase{pgbench, idle(48 * time.Hour)}, like: pgbench},
		"the day's peak, in the evening":  {phases: []phase{day, evening}, like: pgbench},
		"the same, after a restart":       {phases: []phase{day, restart, evening}, like: pgbench},
		"a run, a restart and a trickle":  {phases: []phase{pgbench, restart, trickle}, like: pgbench},
		"a burst does not cost the peak":  {phases: []phase{day, evening, checkpoint.lasting(20 * time.Second), evening.lasting(2 * time.Hour)}, like: pgbench},
		"a peak that does not come again": {phases: []phase{day, evening.lasting(26 * time.Hour)}, like: evening},
		"a nightly backup":                {phases: []phase{day, backup, evening}, like: pgbench, bytes: 200 << 20},
		"a burst alone":                   {phases: []phase{mkfs, idle(time.Hour), checkpoint}},
		"a request now and then":          {phases: []phase{{seconds: 600, writes: 2, size: 4 << 10}}},
	} {
		t.Run(name, func(t *testing.T) {
			got, want := play(test.phases...), summarise(start, []Second{*test.like.second()})
			if want.At, want.Seconds = got.At, got.Seconds; test.bytes > 0 {
				want.Bytes = test.bytes
			}
			if got != want {
				t.Errorf("got  %+v\nwant %+v", got, want)
			}
		})
	}
}

func TestAProfilesFigures(t *testing.T) {
	const took = 2048 * time.Microsecond
	want := Profile{
		At: start.Add(20 * time.Second), Seconds: 20, Rates: Rates{1000, 1000 * 8 << 10}, Flushes: 500, ReadPercent: 25,
		Tails: Tails{took, took, took, took},
	}
	if got := play(pgbench); got != want {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	stall := phase{1, 100, 100, 200, 8 << 10, 16384 * time.Microsecond}
	if got := play(pgbench, stall); got.Flush != stall.took || got.Write != took {
		t.Errorf("after a stall of 2%% of the flushes and under 1%% of the writes: %+v", got.Tails)
	}
	writer, stray := phase{20, 0, 100, 0, 8 << 10, took}, phase{1, 1, 0, 0, 1 << 20, time.Second}
	if got := play(writer, stray); got.Worst() != took {
		t.Errorf("after one slow read: %+v", got.Tails)
	}
}

func TestASlowDeclineDoesNotWearThePeakDown(t *testing.T) {
	var phases []phase
	for p := pgbench.lasting(time.Hour); p.writes > 100; p.writes -= 50 {
		phases = append(phases, p)
	}
	if got := play(phases...); got.Requests != 1000 {
		t.Errorf("got %+v", got)
	}
}

func TestANoisySteadyVolumesProfileSeldomChanges(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	r, saved, changes := NewRecorder(Profile{}), Profile{}, 0
	for i := range 6 * 3600 {
		p := pgbench
		p.writes, p.took = 500+random.IntN(500), time.Duration(float64(p.took)*(0.5+random.ExpFloat64()))
		if r.Add(start.Add(time.Duration(i)*time.Second), p.second()); !r.Profile().Like(saved) {
			if saved = r.Profile(); i > 120 {
				changes++
			}
		}
	}
	if changes > 12 {
		t.Errorf("it changed %d times in six hours", changes)
	}
}
