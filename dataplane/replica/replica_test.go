package replica

import (
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// Order and fencing under faults are tested in package sim.

const testSize = 64 * geometry.BlockSize

type plainHost string

func (h plainHost) Open() (Store, error) { return store.OpenFolder(string(h)) }
func (plainHost) Go(t Task)              { go t.Run() }
func (plainHost) NewFlow(bool) Flow      { return plainFlow{} }
func (plainHost) NewLock() sync.Locker   { return new(sync.Mutex) }

type plainFlow struct{}

func (plainFlow) Go(t Task, _ *wire.Request) { go t.Run() }
func (plainFlow) SetShare(wire.Share)        {}
func (plainFlow) Press(scheduler.Pressure)   {}
func (plainFlow) Squeezed() bool             { return false }
func (plainFlow) Progress() time.Duration    { return 0 }
func (plainFlow) Report() wire.Report        { return wire.Report{} }
func (plainFlow) Close()                     {}

type inbox chan wire.Reply

func (i inbox) Receive(r wire.Reply) { i <- r }

func newReplica(t testing.TB) (*Replica, plainHost) {
	host := plainHost(filepath.Join(t.TempDir(), "volume"))
	if err := store.Create(string(host), testSize); err != nil {
		t.Fatal(err)
	}
	r := New(host)
	t.Cleanup(r.Shut)
	return r, host
}

func connect(t testing.TB, r *Replica, epoch uint64, want wire.Code) (*Session, inbox) {
	t.Helper()
	return greet(t, r, wire.Hello{Epoch: epoch, WriteEpoch: epoch}, want)
}

func greet(t testing.TB, r *Replica, hello wire.Hello, want wire.Code) (*Session, inbox) {
	t.Helper()
	replies := make(inbox, 4)
	s := r.Connect(hello, replies)
	if got := <-replies; got.Code != want {
		t.Fatalf("%+v: code %d, want %d: %s", hello, got.Code, want, got.Bytes())
	}
	return s, replies
}

func TestLaterEpochFencesEarlierOnes(t *testing.T) {
	r, host := newReplica(t)
	_, first := connect(t, r, 1, wire.OK)
	second, replies := connect(t, r, 2, wire.OK)
	if got := <-first; got.Tag != wire.ConnectionTag || got.Code != wire.Stale {
		t.Errorf("the first session was told %+v", got)
	}
	connect(t, r, 1, wire.Stale)
	second.Send(wire.Request{Op: wire.OpFlush, Tag: 1})
	if got := <-replies; got.Code != wire.OK {
		t.Errorf("a stale hello disturbed the session: %v", got.Err())
	}
	r.Shut()
	restarted := New(host)
	defer restarted.Shut()
	connect(t, restarted, 1, wire.Stale)
}

func FuzzRequests(f *testing.F) {
	r, _ := newReplica(f)
	s, replies := connect(f, r, 1, wire.OK)
	for op := range uint8(15) {
		f.Add(op, int64(0), uint32(4096), uint64(1), uint16(0))
		f.Add(op, int64(testSize-512), uint32(4096), uint64(0), uint16(4096))
		f.Add(op, int64(-4096), uint32(4096), uint64(1), uint16(4096))
		f.Add(op, int64(0), uint32(testSize), uint64(1), uint16(0))
	}
	f.Fuzz(func(t *testing.T, op uint8, offset int64, length uint32, generation uint64, payload uint16) {
		s.Send(wire.Request{
			Op: wire.Op(op), Tag: 1, Offset: offset, Length: int64(length), Generation: geometry.Generation(generation), Payload: make([]byte, payload),
		})
		if got := <-replies; got.Code != wire.OK && got.Code != wire.Invalid && got.Code != wire.BadBlock {
			t.Fatalf("code %d: %v", got.Code, got.Err())
		}
		if info, err := r.Probe(); err != nil || info.Size != testSize {
			t.Fatalf("the replica is now %+v: %v", info, err)
		}
	})
}
