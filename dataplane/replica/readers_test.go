package replica

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

func readerHello(t testing.TB, r *Replica, writeEpoch uint64) wire.Hello {
	t.Helper()
	info, err := r.Probe()
	if err != nil {
		t.Fatal(err)
	}
	return wire.Hello{WriteEpoch: writeEpoch, Read: info.ID}
}

var (
	readBlock  = wire.Request{Op: wire.OpRead, Tag: 1, Length: geometry.BlockSize}
	writeBlock = wire.Request{Op: wire.OpWrite, Tag: 1, Length: geometry.BlockSize, Payload: bytes.Repeat([]byte{7}, geometry.BlockSize)}
)

func (i inbox) want(t testing.TB, code wire.Code) wire.Reply {
	t.Helper()
	got := <-i
	if got.Code != code {
		t.Fatalf("code %d, want %d: %.100s", got.Code, code, got.Bytes())
	}
	return got
}

func TestReadersOutlastMaintenanceButNotAWriter(t *testing.T) {
	r, host := newReplica(t)
	connect(t, r, 2, wire.OK)
	hello := readerHello(t, r, 2)
	readers := map[*Session]inbox{}
	for range 20 {
		s, replies := greet(t, r, hello, wire.OK)
		readers[s] = replies
	}
	greet(t, r, wire.Hello{Epoch: 3, WriteEpoch: 2}, wire.OK)
	// An engine that knows of no writer does not make the replica forget.
	greet(t, r, wire.Hello{Epoch: 4}, wire.OK)
	greet(t, r, hello, wire.OK)
	for s, replies := range readers {
		s.Send(readBlock)
		replies.want(t, wire.OK)
	}
	connect(t, r, 5, wire.OK)
	for _, replies := range readers {
		replies.want(t, wire.Stale)
	}
	r.Shut()
	restarted := New(host)
	defer restarted.Shut()
	greet(t, restarted, hello, wire.Stale)
}

func TestReaderGetsOnlyTheMemberThatItNames(t *testing.T) {
	r, _ := newReplica(t)
	holder, replies := connect(t, r, 2, wire.OK)
	greet(t, r, wire.Hello{WriteEpoch: 2, Read: "another"}, wire.Lost)
	// The image has been put back from a backup.
	greet(t, r, readerHello(t, r, 3), wire.Lost)
	holder.Send(readBlock)
	replies.want(t, wire.OK)
}

func TestEndedReadersAreForgotten(t *testing.T) {
	r, _ := newReplica(t)
	s, _ := greet(t, r, readerHello(t, r, 0), wire.OK)
	if s.Close(); len(r.readers) > 0 {
		t.Errorf("%d are remembered", len(r.readers))
	}
}

// heldHost's store holds each read and write until it is let go, and its locks are ones that synctest can see.
type heldHost struct {
	plainHost
	begun chan wire.Op
	letGo chan struct{}
}

type heldStore struct {
	*store.Disk
	host heldHost
}

func (h heldHost) Open() (Store, error) {
	d, err := store.OpenFolder(string(h.plainHost))
	return heldStore{d, h}, err
}

func (heldHost) NewLock() sync.Locker { return make(channelLock, 1) }

type channelLock chan struct{}

func (l channelLock) Lock()   { l <- struct{}{} }
func (l channelLock) Unlock() { <-l }

func (s heldStore) Read(offset, length int64) (*buffer.Buffer, error) {
	s.host.begun <- wire.OpRead
	<-s.host.letGo
	return s.Disk.Read(offset, length)
}

func (s heldStore) Write(offset int64, data []byte) error {
	s.host.begun <- wire.OpWrite
	<-s.host.letGo
	return s.Disk.Write(offset, data)
}

func (h heldHost) wantBegun(t *testing.T, ops ...wire.Op) {
	t.Helper()
	synctest.Wait()
	var got []wire.Op
	for len(h.begun) > 0 {
		got = append(got, <-h.begun)
	}
	if !slices.Equal(got, ops) {
		t.Errorf("the store has begun %v, want %v", got, ops)
	}
}

func withHeldStore(t *testing.T, test func(*testing.T, *Replica, heldHost)) {
	_, plain := newReplica(t)
	synctest.Test(t, func(t *testing.T) {
		host := heldHost{plain, make(chan wire.Op, 8), make(chan struct{})}
		r := New(host)
		defer r.Shut()
		defer close(host.letGo)
		test(t, r, host)
	})
}

func TestReadsAndRepairsOfABlockTakeTurns(t *testing.T) {
	withHeldStore(t, func(t *testing.T, r *Replica, host heldHost) {
		holder, _ := greet(t, r, wire.Hello{Epoch: 1}, wire.OK)
		first, _ := greet(t, r, readerHello(t, r, 0), wire.OK)
		second, replies := greet(t, r, readerHello(t, r, 0), wire.OK)
		first.Send(readBlock)
		host.wantBegun(t, wire.OpRead)
		holder.Send(writeBlock)
		host.wantBegun(t)
		second.Send(readBlock)
		host.wantBegun(t)
		host.letGo <- struct{}{}
		host.wantBegun(t, wire.OpWrite)
		host.letGo <- struct{}{}
		host.wantBegun(t, wire.OpRead)

		elsewhere := writeBlock
		elsewhere.Offset = geometry.BlockSize
		holder.Send(elsewhere)
		host.wantBegun(t, wire.OpWrite)
		host.letGo <- struct{}{}
		host.letGo <- struct{}{}
		if got := replies.want(t, wire.OK); !bytes.Equal(got.Bytes(), writeBlock.Payload) {
			t.Error("the later read missed the repair")
		}
	})
}

func TestStoreStaysOpenUnderAReadersRead(t *testing.T) {
	withHeldStore(t, func(t *testing.T, r *Replica, host heldHost) {
		s, _ := greet(t, r, readerHello(t, r, 0), wire.OK)
		s.Send(readBlock)
		host.wantBegun(t, wire.OpRead)
		s.Close()
		shut := make(chan struct{}, 1)
		go func() { r.Shut(); shut <- struct{}{} }()
		if synctest.Wait(); len(shut) > 0 {
			t.Fatal("the files were closed under a read")
		}
		host.letGo <- struct{}{}
		<-shut
	})
}

func FuzzReaderChangesNothing(f *testing.F) {
	r, _ := newReplica(f)
	s, replies := greet(f, r, readerHello(f, r, 0), wire.OK)
	for op := range uint8(15) {
		f.Add(op, uint32(0), uint16(0))
		f.Add(op, uint32(4096), uint16(4096))
		f.Add(op, uint32(testSize), uint16(0))
	}
	f.Fuzz(func(t *testing.T, op uint8, length uint32, payload uint16) {
		s.Send(wire.Request{Op: wire.Op(op), Tag: 1, Length: int64(length), Generation: 5, Payload: bytes.Repeat([]byte{1}, int(payload))})
		if got := <-replies; got.Code != wire.OK && got.Code != wire.Invalid {
			t.Fatalf("code %d: %v", got.Code, got.Err())
		}
		if generation := r.store.Generations()[0]; generation != geometry.Blank {
			t.Fatalf("request %d changed the replica", op)
		}
	})
}
