package dataplane

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/gate"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// bucketReplica is a replica in a bucket, its replica.Host and its s3store.Host.
type bucketReplica struct {
	*replica.Replica
	volume string
	log    *slog.Logger
	client *objectstore.Client
	gate   *bucketGate
	// chores is the flow that pays for garbage collection.
	chores *gate.Flow

	mu sync.Mutex
	// store is the one last opened.
	store  *s3store.Store
	closed bool
}

func newBucketReplica(a *attachment, backend string, config objectstore.Config) *bucketReplica {
	r := &bucketReplica{
		volume: a.volume, log: a.log.With("backend", backend),
		client: objectstore.NewClient(config), gate: a.node.bucketGates.acquire(backend),
	}
	r.chores = r.gate.NewFlow(gate.Contract{})
	r.Replica = replica.New(r)
	return r
}

func (r *bucketReplica) Open() (replica.Store, error) {
	s, err := s3store.Open(s3store.Config{Objects: r.client, Folder: bucketFolder(r.volume), Host: r, Limits: s3store.Standard})
	if err != nil {
		return nil, err
	}
	if err := s.Memory().CheckVolume(r.volume); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		_ = s.Close() // It never fails.
		return nil, replica.ErrShut
	}
	r.store = s
	return s, nil
}

func (r *bucketReplica) current() *s3store.Store {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.store
}

func (r *bucketReplica) storedBytes() int64 {
	if s := r.current(); s != nil {
		return s.StoredBytes()
	}
	return 0
}

func (r *bucketReplica) settle() {
	if s := r.current(); s != nil && s.Check() == nil {
		if err := s.Settle(); err != nil {
			r.log.Warn("the next attach will compare what was last written", "error", err)
		}
	}
}

// close cancels the requests in flight, and does not wait for them. Whatever
// becomes of them, the next opener's claim settles it.
func (r *bucketReplica) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed = true; r.store != nil {
		_ = r.store.Close() // It never fails.
	}
	go func() {
		r.chores.Close()
		r.Shut()
		r.gate.release()
	}()
}

func (r *bucketReplica) Go(t replica.Task)                 { go t.Run() }
func (r *bucketReplica) After(d time.Duration, run func()) { time.AfterFunc(d, run) }
func (r *bucketReplica) NewLock() sync.Locker              { return new(sync.Mutex) }
func (r *bucketReplica) NewLane(bool) replica.Lane         { return newLane(r.gate.Gate) }
func (r *bucketReplica) Random() uint64                    { return rand.Uint64() }

func (r *bucketReplica) Warn(err error) {
	r.log.Warn("cannot collect the replica's garbage for now", "error", err)
}

func (r *bucketReplica) Pace(bytes int64) {
	granted := make(permit)
	r.chores.Go(granted, gate.Permit, int(bytes))
	<-granted
}

type permit chan struct{}

func (p permit) Run() { close(p) }

// bucketGates has a gate for each S3 backend that a volume on this node uses.
type bucketGates struct {
	mu    sync.Mutex
	gates map[string]*bucketGate
}

type bucketGate struct {
	*gate.Gate
	all     *bucketGates
	backend string
	// users is guarded by the lock of all.
	users int
}

func (all *bucketGates) acquire(backend string) *bucketGate {
	all.mu.Lock()
	defer all.mu.Unlock()
	g := all.gates[backend]
	if g == nil {
		if all.gates == nil {
			all.gates = map[string]*bucketGate{}
		}
		g = &bucketGate{Gate: gate.New(gate.Rates{}, gate.Bounds{Max: 1}), all: all, backend: backend}
		all.gates[backend] = g
	}
	g.users++
	return g
}

func (g *bucketGate) release() {
	g.all.mu.Lock()
	g.users--
	last := g.users == 0
	if last {
		delete(g.all.gates, g.backend)
	}
	g.all.mu.Unlock()
	if last {
		g.Close()
	}
}

func (g *bucketGate) setRates(rates Rates) { g.SetRates(gate.Rates(rates)) }
