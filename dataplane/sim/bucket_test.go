package sim

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/testobjects"
)

const (
	bucketFolder   = "volume/"
	requestTimeout = 3 * time.Second
)

// These are tiny, so that segments, checkpoints and compaction are frequent.
var bucketLimits = s3store.Limits{Inline: 2 * blockSize, Segment: 6 * blockSize, Log: 4, Extents: 8}

var errNoAnswer = errors.New("the object store did not answer")

// bucket takes the place of a node's files. It has that node's disk faults, but
// needs neither its power nor its agent, and an isolated node still reaches it.
type bucket struct {
	*testobjects.Memory
	// recovered is the volume as the next opener would find it, after so many changes.
	recovered []byte
	changes   int
	// deletions and lateCommits show that the schedules reach the hard cases.
	deletions, lateCommits int
}

func (n *node) formatBucket() {
	w := n.world
	blank := store.Info{ID: n.image.id, Size: w.size, Region: w.geometry.Region}
	if _, err := s3store.Ensure(context.Background(), n.bucket, bucketFolder, blank); err != nil {
		w.failf("cannot format: %v", err)
	}
}

// platter returns what a replica would hold after a power cut everywhere. One that has yet to grow reads as if it had.
func (n *node) platter() []byte {
	w, b := n.world, n.bucket
	if b == nil {
		return n.image.platter(w.size).data
	}
	if int64(len(b.recovered)) != w.size || b.changes != b.Changes() {
		b.recovered, b.changes = make([]byte, w.size), b.Changes()
		s, err := s3store.Open(s3store.Config{Objects: b.Clone(), Folder: bucketFolder, Host: instantHost{}, Limits: bucketLimits})
		if err == nil {
			err = s.Remember(store.Memory{Epoch: math.MaxUint64})
		}
		var health []geometry.Health
		if err == nil {
			health = make([]geometry.Health, s.Info().Size/blockSize)
			err = s.Inspect(0, b.recovered[:s.Info().Size], health)
		}
		if err != nil || slices.Contains(health, geometry.Unreadable) || slices.Contains(health, geometry.Damaged) {
			w.failf("the bucket of %s cannot be recovered: %v, health %v", n.name, err, health)
		}
	}
	return b.recovered
}

// instantHost runs a store outside simulated time, with no chores.
type instantHost struct{}

func (instantHost) After(d time.Duration, run func()) {
	if d == 0 {
		run()
	}
}
func (instantHost) NewLock() sync.Locker { return new(sync.Mutex) }
func (instantHost) Random() uint64       { return 0 }
func (instantHost) Pace(int64)           {}
func (instantHost) Warn(error)           {}

type bucketReplica struct {
	*replica.Replica
	// store is the one last opened.
	store *s3store.Store
}

// settleBuckets does what a detach does once the engine has finished.
func (h *engineHost) settleBuckets() (unsettled []*node) {
	for _, n := range h.world.nodes {
		if r := h.buckets[n]; r != nil && r.store != nil {
			settled := false
			h.process.spawn(0, func() { settled = r.store.Settle() == nil })
			if !h.world.until(settleLimit, func() bool { return settled }) {
				unsettled = append(unsettled, n)
			}
		}
	}
	return unsettled
}

// dialBucket connects to the replica that this life of the agent runs for this attach.
func (h *engineHost) dialBucket(at *node, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	if h.buckets[at] == nil {
		r := new(bucketReplica)
		r.Replica, h.buckets[at] = replica.New(bucketHost{replicaHost{h.node, h.process}, at, r}), r
	}
	return h.buckets[at].Connect(hello, liveReceiver{h.process, receiver})
}

// bucketHost is a replica.Host, an s3store.Host and the objectstore.Store of one opener.
type bucketHost struct {
	replicaHost
	at    *node
	owner *bucketReplica
}

func (h bucketHost) Open() (replica.Store, error) {
	s, err := s3store.Open(s3store.Config{Objects: h, Folder: bucketFolder, Host: h, Limits: bucketLimits})
	h.owner.store = s
	return s, err
}

// After runs chores early at times, so that they meet a burst of requests.
func (h bucketHost) After(d time.Duration, run func()) {
	if c := h.process.clock; d > time.Second && c.oneIn(2) {
		d = c.upTo(20 * time.Millisecond)
	}
	h.process.spawn(d, run)
}

func (h bucketHost) Random() uint64 { return h.process.clock.rand.Uint64() }
func (h bucketHost) Pace(int64)     { h.process.sleep(h.process.clock.jitter(time.Millisecond)) }
func (h bucketHost) Warn(err error) { h.node.world.tell("%s: a chore fails: %v", h.node.name, err) }

// call sends a request, and again if it times out. Each attempt that has been
// sent reaches the bucket in its own time, whatever has become of its sender.
func call[T any](h bucketHost, what, key string, run func() (T, error)) (result T, err error) {
	w, d := h.node.world, &h.at.disk
	for range 2 {
		if h.process.dead {
			break
		}
		there, back := w.jitter(d.latency)+max(d.hungUntil-w.now, 0), w.jitter(d.latency)
		severed := w.severed[[2]*node{h.node, h.at}] > 0
		commit := what == "PUT" && key == bucketFolder+"head"
		switch {
		case commit && w.killAtCommit:
			// The commit races with the successor's claim, in the same epoch.
			w.killAtCommit, there = false, time.Microsecond+w.upTo(12*d.latency)
			h.process.after(0, func() { h.node.killAgent(); w.after(w.upTo(6*d.latency), h.node.startAgent) })
		case severed || d.failing && w.oneIn(4):
			there = requestTimeout + w.upTo(longestFault/2)
		case d.failing && w.oneIn(3), w.severed[[2]*node{h.at, h.node}] > 0:
			back = requestTimeout
		case d.full && what == "PUT", d.failing && w.oneIn(4):
			h.process.sleep(there + back)
			continue
		}
		late := there+back >= requestTimeout
		var got T
		var refusal error
		w.after(there, func() {
			got, refusal = run()
			w.tell("%s: %s %s at %s: %v (late: %t)", h.node.name, what, key, h.at.name, refusal, late)
			if refusal == nil && commit && (late || h.process.dead) {
				h.at.bucket.lateCommits++
			}
		})
		if h.process.sleep(min(there+back, requestTimeout)); !late && !h.process.dead {
			return got, refusal
		}
	}
	return result, errNoAnswer
}

func (h bucketHost) Get(ctx context.Context, key string, part objectstore.Range) (objectstore.Object, error) {
	return call(h, "GET", key, func() (objectstore.Object, error) { return h.at.bucket.Get(ctx, key, part) })
}

func (h bucketHost) Put(ctx context.Context, key string, data []byte, only objectstore.Condition) (string, error) {
	return call(h, "PUT", key, func() (string, error) { return h.at.bucket.Put(ctx, key, data, only) })
}

func (h bucketHost) List(ctx context.Context, prefix, token string) (objectstore.Page, error) {
	return call(h, "LIST", prefix, func() (objectstore.Page, error) { return h.at.bucket.List(ctx, prefix, token) })
}

func (h bucketHost) Delete(ctx context.Context, key, etag string) error {
	_, err := call(h, "DELETE", key, func() (struct{}, error) {
		h.at.bucket.deletions++
		err := h.at.bucket.Delete(ctx, key, etag)
		if h.at.image != nil {
			h.at.platter()
		}
		return struct{}{}, err
	})
	return err
}
