package s3store

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/testobjects"
)

const (
	folder     = "replicas/db/"
	testRegion = 16 * blockSize
)

var (
	small      = Limits{Inline: 3 * slotSize, Segment: 8 * slotSize, Log: 6, Extents: 1 << 20}
	background = context.Background()
	errTimeout = errors.New("timed out")
)

// failer is a test, or one case of a property test.
type failer interface {
	Helper()
	Fatal(...any)
	Fatalf(string, ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a bucket with one replica in it.
type site struct {
	*testobjects.Memory
	t      failer
	limits Limits
}

func newSite(t failer, limits Limits, size, region int64) site {
	s := site{testobjects.New(), t, limits}
	_, err := Ensure(background, s, folder, store.Info{ID: store.ID{1}, Size: size, Region: region})
	must(t, err)
	return s
}

// opener is a Store with its Host and its way to the bucket. Its timers run when the test says.
type opener struct {
	*Store
	site site
	// before, if set, sees each request first. Its error is the request's.
	before func(request) error

	mu       sync.Mutex
	timers   []func()
	requests map[string]int
	warnings []error
}

type request struct {
	verb, key string
	// run lets the request reach the bucket.
	run func() error
}

func (r request) is(verb string, head bool) bool {
	return r.verb == verb && strings.HasSuffix(r.key, headName) == head
}

func (s site) newOpener() *opener { return &opener{site: s, requests: map[string]int{}} }

func (o *opener) open(epoch uint64) (err error) {
	if o.Store, err = Open(Config{Objects: o, Folder: folder, Host: o, Limits: o.site.limits}); err != nil {
		return err
	}
	return o.Remember(store.Memory{Epoch: epoch})
}

func (s site) open(epoch uint64) *opener {
	s.t.Helper()
	o := s.newOpener()
	must(s.t, o.open(epoch))
	return o
}

// recovered opens a copy of the bucket, as a node would that took over now.
func (s site) recovered() *opener {
	s.t.Helper()
	return site{s.Clone(), s.t, s.limits}.open(1<<64 - 1)
}

func (o *opener) After(d time.Duration, run func()) {
	if d <= claimRetry {
		go run()
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.timers = append(o.timers, run)
}

func (o *opener) NewLock() sync.Locker { return new(sync.Mutex) }
func (o *opener) Random() uint64       { return rand.Uint64() }
func (o *opener) Pace(int64)           {}
func (o *opener) Warn(err error)       { o.warnings = append(o.warnings, err) }

// tick runs the timers that are set, and reports whether there were any.
func (o *opener) tick() bool {
	o.mu.Lock()
	timers := o.timers
	o.timers = nil
	o.mu.Unlock()
	for _, run := range timers {
		run()
	}
	return len(timers) > 0
}

// rest runs the collector until it has nothing left to do.
func (o *opener) rest() {
	o.site.t.Helper()
	for ticks := 0; o.tick(); ticks++ {
		if ticks > 20 {
			o.site.t.Fatalf("the collector does not come to rest: %v", o.warnings)
		}
	}
}

func (o *opener) send(verb, key string, run func() error) error {
	o.mu.Lock()
	o.requests[verb]++
	o.mu.Unlock()
	if o.before != nil {
		if err := o.before(request{verb, key, run}); err != nil {
			return err
		}
	}
	return run()
}

func (o *opener) Get(ctx context.Context, key string, part objectstore.Range) (got objectstore.Object, err error) {
	err = o.send("GET", key, func() (err error) { got, err = o.site.Get(ctx, key, part); return err })
	return got, err
}

func (o *opener) Put(ctx context.Context, key string, data []byte, only objectstore.Condition) (etag string, err error) {
	err = o.send("PUT", key, func() (err error) { etag, err = o.site.Put(ctx, key, data, only); return err })
	return etag, err
}

func (o *opener) Delete(ctx context.Context, key, etag string) error {
	return o.send("DELETE", key, func() error { return o.site.Delete(ctx, key, etag) })
}

func (o *opener) List(ctx context.Context, prefix, token string) (page objectstore.Page, err error) {
	err = o.send("LIST", prefix, func() (err error) { page, err = o.site.List(ctx, prefix, token); return err })
	return page, err
}

// once runs a step in place of the next request of a kind.
func (o *opener) once(verb string, head bool, step func(request) error) {
	var done sync.Once
	o.before = func(r request) (err error) {
		if r.is(verb, head) {
			var first bool
			if done.Do(func() { first = true }); first {
				err = step(r)
			}
		}
		return err
	}
}

func blocks(count int64, fill byte) []byte { return bytes.Repeat([]byte{fill}, int(count*blockSize)) }

func (o *opener) put(first, count int64, fill byte) {
	o.site.t.Helper()
	must(o.site.t, errors.Join(o.Write(first*blockSize, blocks(count, fill)), o.Flush()))
}

func (o *opener) want(first, count int64, fill byte) {
	o.site.t.Helper()
	got, err := o.Read(first*blockSize, count*blockSize)
	if must(o.site.t, err); !bytes.Equal(got.Bytes, blocks(count, fill)) {
		o.site.t.Fatalf("blocks %d+%d start with %d, and should all be %d", first, count, got.Bytes[0], fill)
	}
}

func isStale(err error) bool {
	refusal, ok := errors.AsType[*wire.Error](err)
	return ok && refusal.Code == wire.Stale
}
