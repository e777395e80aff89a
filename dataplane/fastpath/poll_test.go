package fastpath

import (
	"testing"
	"time"
)

// A rig is a Source, a Host whose disk answers at once, and the Owner of its reads. It writes down what it is told.
type rig struct {
	queue  *Queue
	poller *Poller
	now    time.Duration
	// requests are small reads that wait to be taken, and results those that wait to be collected.
	requests int
	results  []int
	told     string
}

func newRig() *rig {
	r := new(rig)
	r.queue, r.poller = NewQueue(r), NewPoller(r)
	return r
}

func (r *rig) Take(most int) (int, bool) {
	took := min(most, r.requests)
	for range took {
		r.queue.Start(Read{Owner: r})
	}
	r.requests -= took
	return took, true
}

func (r *rig) Submit(slots []*Slot) {
	for _, s := range slots {
		r.results = append(r.results, s.Index)
	}
}

func (r *rig) Collect(most int) int {
	n := min(most, len(r.results))
	for _, index := range r.results[:n] {
		r.queue.End(index, 0)
	}
	r.results = r.results[n:]
	return n
}

func (r *rig) ReadEnded(bool)     { r.told += "r" }
func (r *rig) Resume()            { r.told += "." }
func (r *rig) Now() time.Duration { return r.now }
func (r *rig) Yield()             { r.now += time.Microsecond }
func (*rig) Wake()                {}
func (*rig) SetPolled(bool)       {}
func (*rig) Crowded() bool        { return false }

// begin returns the length of the run after which polling began.
func (r *rig) begin() (run int) {
	for ; !r.poller.Begin(func() *Queue { return r.queue }); run++ {
		r.poller.Note(true)
	}
	return run
}

func TestPollingEndsItsReadsAndThenGivesTheSourceBack(t *testing.T) {
	for reads, want := range map[int]string{0: ".", 1: "r.", 3: "rrr."} {
		r := newRig()
		r.begin()
		for range reads {
			r.queue.Start(Read{Owner: r})
		}
		if r.queue.Poll(); r.told != want {
			t.Errorf("%d reads: told %q, want %q", reads, r.told, want)
		}
	}
}

func TestPollingBacksOffWhileItTakesLittle(t *testing.T) {
	r := newRig()
	for _, c := range []struct{ run, requests int }{{8, 0}, {16, 7}, {32, 8}, {1, 0}, {2, 0}} {
		if run := r.begin(); run != c.run {
			t.Fatalf("polling began after %d reads, want %d", run, c.run)
		}
		r.requests = c.requests
		r.queue.Poll()
	}
}

func TestASourceThatIsNotPolledIsGivenBackOnce(t *testing.T) {
	r := newRig()
	r.begin()
	r.poller.Check()
	r.poller.Check()
	if r.queue.Poll(); r.told != "." {
		t.Errorf("told %q", r.told)
	}
}
