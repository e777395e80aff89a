package aio

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// patience is how long a fetcher polls in vain before it sleeps. It covers a fast disk's read.
	patience = 150 * time.Microsecond
	// neglect is how long a guest may have nothing taken before it leaves.
	neglect = 10 * time.Millisecond
	// maxGuests bounds the time for one round of polls.
	maxGuests = 16
	// mostTaken keeps a guest from holding up the others, and the disk from waiting.
	mostTaken = 16
	// Half of the fetches under way are answered at a time, within these bounds, so that the disk has work meanwhile.
	fewReaped, mostReaped = 16, 32
)

// holding counts the goroutines that keep a processor from the others, by polling or
// in a long system call. Nobody polls unless one processor is left.
var holding atomic.Int32

// A Source brings reads. Its methods may be called at any time, and must not block.
type Source interface {
	// Take starts up to a number of the requests that have come, and says whether the visit should go on.
	Take(most int) (took int, stay bool)
	// Gather says that several fetches are about to end. Their answers may wait for Answer, which follows at once.
	Gather()
	Answer()
}

// A Guest stands for a Source. While it visits a queue, one goroutine polls for
// its requests, submits them and answers them. No thread then has to be woken,
// which takes longer than a fast disk does.
type Guest struct {
	source Source
	taken  atomic.Int64
	// dismissed gets a token as the guest is taken off a list.
	dismissed chan struct{}
	timer     *time.Timer
}

// NewGuest returns one that is not visiting.
func NewGuest(source Source) *Guest {
	g := &Guest{source: source, dismissed: make(chan struct{}, 1), timer: time.NewTimer(neglect)}
	g.timer.Stop()
	return g
}

// Visit returns the number of requests taken, once they have stopped coming or
// being taken. So a disk that hangs holds a guest for no more than twice neglect.
func (g *Guest) Visit(q *Queue) (took int64) {
	f := q.fetcher()
	g.taken.Store(0)
	if f == nil || !f.admit(g) {
		return 0
	}
	defer g.timer.Stop()
	for {
		g.timer.Reset(neglect)
		select {
		case <-g.dismissed:
			return g.taken.Load()
		case <-g.timer.C:
			before := took
			if took = g.taken.Load(); took == before {
				f.dismiss(g)
			}
		}
	}
}

// A lobby lists a fetcher's guests. Its bell is muted while there are any.
type lobby struct {
	mu     sync.Mutex
	guests []*Guest
	// round is the fetcher's copy.
	round []*Guest
}

func (f *fetcher) admit(g *Guest) bool {
	l := &f.lobby
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.guests) == maxGuests {
		return false
	}
	if l.guests = append(l.guests, g); len(l.guests) == 1 {
		f.bell.Mute()
	}
	f.rouse()
	return true
}

func (f *fetcher) dismiss(g *Guest) {
	l := &f.lobby
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.guests, g)
	if i < 0 {
		return
	}
	if l.guests = slices.Delete(l.guests, i, i+1); len(l.guests) == 0 {
		f.bell.Unmute()
	}
	g.dismissed <- struct{}{}
}

// nextRound reports whether there are guests.
func (l *lobby) nextRound() bool {
	clear(l.round)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.round = append(l.round[:0], l.guests...)
	return len(l.round) > 0
}

// attend polls for as long as there are guests.
func (f *fetcher) attend() {
	if !f.lobby.nextRound() {
		return
	}
	holding.Add(1)
	defer holding.Add(-1)
	processors := int32(runtime.GOMAXPROCS(0))
	for worked, yielded := time.Now(), false; f.lobby.nextRound(); {
		began, underWay := time.Now(), f.underWay()
		if f.poll(underWay) {
			worked, yielded = time.Now(), false
		} else if underWay == 0 || !yielded {
			// The thread that would bring the next request may be waiting for this processor.
			// Each yield also delays the sight of a result, so one must do while the disk works.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
			yielded = true
		}
		if began.Sub(worked) > patience || holding.Load() >= processors {
			for _, g := range f.lobby.round {
				f.dismiss(g)
			}
		}
	}
}

// poll reports whether there was anything to do.
func (f *fetcher) poll(underWay int) (busy bool) {
	most := mostTaken
	if underWay == 0 {
		// The disk gets the first request before anyone looks for a second.
		most = 1
	}
	for _, g := range f.lobby.round {
		took, stay := g.source.Take(most)
		g.taken.Add(int64(took))
		if busy = busy || took > 0; !stay {
			f.dismiss(g)
		}
	}
	busy = f.submitGathered() || busy
	return f.answer(min(max(underWay/2, fewReaped), mostReaped)) || busy
}

// answer passes on the results that there are, up to a number, and reports whether there were any.
func (f *fetcher) answer(most int) bool {
	results := f.collect(f.results[:most])
	if len(results) <= 1 {
		f.pass(results)
		return len(results) > 0
	}
	for _, g := range f.lobby.round {
		g.source.Gather()
	}
	f.pass(results)
	for _, g := range f.lobby.round {
		g.source.Answer()
	}
	return true
}
