package fastpath

import (
	"slices"
	"sync/atomic"
	"time"
)

const (
	// CheckInterval is how often Check is due. A disk that hangs keeps a source for no more than two.
	CheckInterval = 10 * time.Millisecond
	// idleTimeout is how long a queue polls in vain before it sleeps. It covers a fast disk's read.
	idleTimeout = 150 * time.Microsecond
	// maxPollers bounds the time for one round of polls.
	maxPollers = 16
	// mostTaken keeps a source from holding up the others, and the disk from waiting.
	mostTaken = 16
	// Half of the reads under way are answered at a time, within these bounds, so that the disk has work meanwhile.
	fewCollected, mostCollected = 16, 32

	// Polling follows a run of small reads. Each time that it takes fewer than
	// shortestRun, the next needs a run twice as long. Otherwise one read will do.
	shortestRun = 8
	longestRun  = 1024
)

// A Source brings requests. Its methods may be called at any time, and must neither block nor panic.
type Source interface {
	// Take starts up to a number of the requests that have come, and says whether polling should go on.
	Take(most int) (took int, more bool)
	// Resume follows each Begin that succeeds, once. The source then takes its own requests again.
	Resume()
}

// A Poller has a Queue's goroutine take a source's requests, submit them and answer them, during
// a run of small reads. No thread then has to be woken, which takes longer than a fast disk does.
//
// Its methods are for whoever takes the source's requests otherwise.
type Poller struct {
	source Source
	// run counts the small reads in a row, and wanted how many it takes.
	run, wanted int

	queue *Queue
	// taken counts the requests since Begin, and checked is what Check last saw of that.
	taken   atomic.Int64
	checked int64
}

// NewPoller returns one that has not begun.
func NewPoller(source Source) *Poller { return &Poller{source: source, wanted: shortestRun} }

// Note counts a request that the source has taken by itself.
func (p *Poller) Note(smallRead bool) {
	if p.run++; !smallRead {
		p.run = 0
	}
}

// Begin is for when the source has no request. If the run has been long enough, it asks for
// a queue, which may be nil. It reports whether that has taken over, until Resume.
func (p *Poller) Begin(queue func() *Queue) bool {
	if p.run < p.wanted {
		return false
	}
	p.run, p.checked = 0, 0
	p.taken.Store(0)
	p.queue = queue()
	return p.queue != nil && p.queue.add(p)
}

// Check gives the source back if nothing has been taken since the last call.
func (p *Poller) Check() {
	before := p.checked
	if p.checked = p.taken.Load(); p.checked == before {
		p.queue.remove(p)
	}
}

func (p *Poller) adapt() {
	if p.taken.Load() < shortestRun {
		p.wanted = min(2*p.wanted, longestRun)
	} else {
		p.wanted = 1
	}
}

func (q *Queue) add(p *Poller) bool {
	q.pollersMu.Lock()
	defer q.pollersMu.Unlock()
	if len(q.pollers) == maxPollers {
		p.adapt()
		return false
	}
	if q.pollers = append(q.pollers, p); len(q.pollers) == 1 {
		q.host.SetPolled(true)
	}
	q.host.Wake()
	return true
}

func (q *Queue) remove(p *Poller) {
	q.pollersMu.Lock()
	defer q.pollersMu.Unlock()
	i := slices.Index(q.pollers, p)
	if i < 0 {
		return
	}
	if q.pollers = slices.Delete(q.pollers, i, i+1); len(q.pollers) == 0 {
		q.host.SetPolled(false)
	}
	p.adapt()
	p.source.Resume()
}

// nextRound reports whether there are pollers.
func (q *Queue) nextRound() bool {
	clear(q.round)
	q.pollersMu.Lock()
	defer q.pollersMu.Unlock()
	q.round = append(q.round[:0], q.pollers...)
	return len(q.round) > 0
}

// Poll returns once no source is left to it.
func (q *Queue) Poll() {
	for worked, yielded := q.host.Now(), false; q.nextRound(); {
		began, underWay := q.host.Now(), q.underWay()
		if q.pollOnce(underWay) {
			worked, yielded = q.host.Now(), false
		} else if underWay == 0 || !yielded {
			// The thread that would bring the next request may be waiting for this processor.
			// Each yield also delays the sight of a result, so one must do while the disk works.
			q.host.Yield()
			yielded = true
		}
		if began-worked > idleTimeout || q.host.Crowded() {
			for _, p := range q.round {
				q.remove(p)
			}
		}
	}
}

// pollOnce reports whether there was anything to do.
func (q *Queue) pollOnce(underWay int) (busy bool) {
	for _, p := range q.round {
		took, more := p.source.Take(mostTaken)
		p.taken.Add(int64(took))
		if busy = busy || took > 0; !more {
			q.remove(p)
		}
	}
	busy = q.Submit() || busy
	return q.host.Collect(min(max(underWay/2, fewCollected), mostCollected)) > 0 || busy
}
