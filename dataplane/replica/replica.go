// Package replica serves one stored replica to one holder of an epoch at a time,
// and to any number of readers. It fences older epochs, older connections, engines that
// know less than it does and readers of an older write epoch, and keeps requests in each engine's order.
//
// It starts no goroutine and reads no clock: the Host does, or a simulation.
package replica

import (
	"errors"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// These bound the connections that pile up behind a hung disk. Readers are
// counted apart, so that a crowd of them never keeps the holder out.
const (
	maxGreeting       = 8
	maxReaderGreeting = 256
)

// ErrShut means that the replica has been taken out of service.
var ErrShut = errors.New("the replica is out of service")

// Task is work that may block.
type Task interface{ Run() }

type taskFunc func()

func (f taskFunc) Run() { f() }

// Host is a replica's surroundings. Neither it nor a Flow runs a task inside
// the call that hands it over.
type Host interface {
	Open() (Store, error)
	// Go runs a task that is not scheduled as I/O.
	Go(Task)
	// NewFlow is called as a session starts. The flow is closed, once, as it ends.
	NewFlow(reader bool) Flow
	// NewLock makes a lock that is held across I/O, and that anyone may unlock.
	NewLock() sync.Locker
}

// Flow is one session's way through its backend's scheduler.
type Flow interface {
	// Go runs a request's task when its turn comes.
	Go(Task, *wire.Request)
	SetShare(wire.Share)
	// Press has the backend's other work give way, for a moment.
	Press(scheduler.Pressure)
	// Squeezed reports whether work on the backend gives way to any contract. It does not block.
	Squeezed() bool
	// Report covers the time since it was last called.
	Report() wire.Report
	// Progress is the backend's: see iosched.Scheduler. It does not block.
	Progress() time.Duration
	// Close runs the tasks that are waiting, at once.
	Close()
}

// Replica is safe for concurrent use.
type Replica struct {
	host Host

	// admin is held to open or close the store, or to change who is served.
	admin sync.Locker
	store Store
	shut  bool
	// served is the only session that may change the store.
	served *Session

	turns turns

	mu                       sync.Mutex
	greeting, readerGreeting int
	// readers are the other sessions that may have work in the store.
	readers []*Session
}

// New returns a replica that opens its store when first needed.
func New(host Host) *Replica { return &Replica{host: host, admin: host.NewLock()} }

// Connect starts a session. The receiver gets the Welcome, or the error.
func (r *Replica) Connect(hello wire.Hello, receiver wire.Receiver) *Session {
	s := &Session{replica: r, host: r.host, receiver: receiver, reader: hello.Read != "", ofPoint: hello.SnapshotPoint != ""}
	r.host.Go(taskFunc(func() {
		defer s.contain()
		if err := r.greet(s, hello); err != nil {
			s.end(refusal(err))
		}
	}))
	return s
}

func (r *Replica) greet(s *Session, hello wire.Hello) error {
	waiting, limit, admit := &r.greeting, maxGreeting, r.admitHolder
	if s.reader {
		waiting, limit, admit = &r.readerGreeting, maxReaderGreeting, r.admitReader
		if s.ofPoint {
			admit = r.admitPointReader
		}
	}
	defer r.count(waiting, -1)
	if r.count(waiting, 1) > limit {
		return errors.New("the replica's backend does not answer")
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	if s.ended() {
		return nil
	}
	if err := r.open(); err != nil {
		return err
	}
	return admit(s, hello)
}

func (r *Replica) admitHolder(s *Session, hello wire.Hello) error {
	if err := r.checkHolder(hello); err != nil {
		return err
	}
	if hello.Epoch > r.store.Info().Epoch {
		r.evict(wire.TookEpoch(hello.Epoch))
	} else {
		r.evict(&wire.Error{Code: wire.Failed, Message: "the engine has connected again"})
	}
	// The last session may have stored a set as it ended.
	if err := r.checkHolder(hello); err != nil {
		return err
	}
	if err := r.takeEpochs(hello); err != nil {
		return err
	}
	if err := r.store.Grow(hello.Size); err != nil {
		return err
	}
	if err := r.store.Flush(); err != nil {
		return err
	}
	r.served = s
	s.start(r.store, r.store)
	return nil
}

// checkHolder refuses an engine that knows less of the volume than the replica does.
func (r *Replica) checkHolder(hello wire.Hello) error {
	own := r.store.Memory().Of(r.store.Info())
	switch passed := hello.Epoch < own.Epoch || own.Rivals(hello.Epoch, hello.Attach); {
	case hello.Lineage != nil && (passed || own.Against(*hello.Lineage) != lineage.Known):
		return wire.KnowsMore(own)
	case passed:
		return wire.TookEpoch(own.Epoch)
	}
	return nil
}

func (r *Replica) takeEpochs(hello wire.Hello) error {
	m := r.store.Memory()
	if hello.WriteEpoch > m.WriteEpoch {
		r.evictReaders(rewritten(hello.WriteEpoch), false)
	}
	m.Volume, m.Epoch, m.Attach, m.WriteEpoch = hello.Volume, hello.Epoch, hello.Attach, max(hello.WriteEpoch, m.WriteEpoch)
	if hello.Lineage == nil {
		// This engine will not say when the set changes.
		m.Set = lineage.Set{Used: m.Used}
	}
	return r.store.Remember(m)
}

func (r *Replica) count(counter *int, change int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	*counter += change
	return *counter
}

// Probe checks that the replica can be served, and says what it remembers.
func (r *Replica) Probe() (lineage.Replica, error) {
	r.admin.Lock()
	defer r.admin.Unlock()
	if err := r.open(); err != nil {
		return lineage.Replica{}, err
	}
	return r.store.Memory().Of(r.store.Info()), nil
}

// Shut ends all service for good. The files are closed when it returns.
func (r *Replica) Shut() {
	r.admin.Lock()
	defer r.admin.Unlock()
	r.shut = true
	if last := r.served; last != nil && last.disk != nil {
		r.evict(refusal(ErrShut))
		last.drain()
	}
	r.close(ErrShut)
}

// open keeps a healthy store open between sessions, because only an open disk
// knows that none of its writes was cut short.
func (r *Replica) open() error {
	if r.shut {
		return ErrShut
	}
	if r.store != nil {
		err := r.store.Check()
		if err == nil {
			return nil
		}
		r.close(err)
	}
	opened, err := r.host.Open()
	if err == nil {
		r.store = opened
	}
	return err
}

func (r *Replica) close(why error) {
	r.evictReaders(refusal(why), true)
	r.evict(refusal(why))
	if r.store != nil {
		_ = r.store.Close() // Nothing that was promised depends on it.
		r.store = nil
	}
}

// evict ends the served session, and waits until none of its work can reach the store.
func (r *Replica) evict(why *wire.Error) {
	if r.served != nil {
		r.served.end(why)
		r.served.wait()
		r.served = nil
	}
}
