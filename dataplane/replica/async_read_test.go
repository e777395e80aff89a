package replica

import (
	"bytes"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// manualHost leaves it to the test to start each request's task.
type manualHost struct {
	plainHost
	tasks chan *call
}

type manualFlow struct {
	plainFlow
	tasks chan *call
}

func (h manualHost) NewFlow(bool) Flow          { return manualFlow{tasks: h.tasks} }
func (l manualFlow) Go(t Task, _ *wire.Request) { l.tasks <- t.(*call) }

func TestAnAsyncReadKeepsTheOrderAndSparesUnwantedReads(t *testing.T) {
	_, plain := newReplica(t)
	host := manualHost{plain, make(chan *call, 8)}
	r := New(host)
	defer r.Shut()
	s, replies := connect(t, r, 1, wire.OK)
	ended := make(chan bool, 1)
	start := func(c *call) bool { return c.Start(func(finished bool) { ended <- finished }) }
	read := wire.Request{Op: wire.OpRead, Tag: 2, Length: geometry.BlockSize}

	// The last write is small, so only the write-ahead log has it.
	for round, blocks := range []int{32, 32, 32, 1} {
		data := bytes.Repeat([]byte{byte(round + 1)}, blocks*geometry.BlockSize)
		s.Send(wire.Request{Op: wire.OpWrite, Tag: 1, Length: int64(len(data)), Payload: data})
		s.Send(read)
		write := <-host.tasks
		if len(host.tasks) > 0 || start(write) {
			t.Fatal("a read passed a write, or a write was made asynchronously")
		}
		write.Run()
		<-replies
		c := <-host.tasks
		started := start(c)
		if !started || !<-ended {
			c.Run()
		}
		if got := <-replies; got.Tag != read.Tag || !bytes.Equal(got.Bytes(), data[:read.Length]) || started != (blocks > 1) {
			t.Fatalf("round %d read %.4x; asynchronously: %t", round, got.Bytes(), started)
		}
	}
	if err := s.disk.Drain(); err != nil {
		t.Fatal(err)
	}

	for _, abandon := range []func(){func() { s.Send(wire.Request{Op: wire.OpCancel, Tag: 3, Generation: geometry.Generation(read.Tag)}) }, s.Close} {
		s.Send(read)
		abandon()
		if c := <-host.tasks; start(c) {
			t.Fatal("a read that nobody wants went to the disk")
		} else {
			c.Run()
		}
	}
}

// buggyDisk leaves its asynchronous reads with no buffer.
type buggyDisk struct{ DiskStore }

func (buggyDisk) StartRead(*store.AsyncRead, int64, int64, fastpath.Owner) bool { return true }

// buggyReceiver panics at the reply with one tag.
type buggyReceiver struct {
	inbox
	tag wire.Tag
}

func (b buggyReceiver) Receive(r wire.Reply) {
	if r.Tag == b.tag {
		panic("a bug in the receiver")
	}
	b.inbox.Receive(r)
}

func TestAPanicAtTheEndOfAReadStaysWithItsRequestOrItsSession(t *testing.T) {
	_, plain := newReplica(t)
	host := manualHost{plain, make(chan *call, 8)}
	r := New(host)
	defer r.Shut()
	replies := buggyReceiver{make(inbox, 4), 2}
	s := r.Connect(wire.Hello{Epoch: 1}, replies)
	<-replies.inbox
	s.disk = buggyDisk{s.disk}

	// The first is answered. The answer to the second ends the session.
	for i, want := range []wire.Tag{1, wire.ConnectionTag} {
		s.Send(wire.Request{Op: wire.OpRead, Tag: wire.Tag(i + 1), Length: geometry.BlockSize})
		c, finished := <-host.tasks, false
		c.Start(func(f bool) { finished = f })
		c.ReadEnded(true)
		if got := <-replies.inbox; got.Tag != want || got.Code != wire.Panicked || !finished {
			t.Errorf("read %d: the reply is %+v; finished: %t", i+1, got, finished)
		}
	}
	connect(t, r, 1, wire.OK)
}
