package replica

import (
	"os"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// committer is a session that has shown its rhythm: a flush after each write.
type committer struct {
	*testing.T
	manualHost
	session wire.Conn
	replies inbox
}

const writeTag, flushTag, steadyAfter = 1, 2, 3

func newCommitter(t *testing.T) committer {
	_, plain := newReplica(t)
	c := committer{T: t, manualHost: manualHost{plain, make(chan *call, 8)}}
	r := New(c.manualHost)
	t.Cleanup(r.Shut)
	c.replies = make(inbox, 4)
	c.session = fastpath.FlushAhead(func(h wire.Hello, to wire.Receiver) wire.Conn { return r.Connect(h, to) })(wire.Hello{Epoch: 1}, c.replies)
	if welcome := <-c.replies; welcome.Code != wire.OK {
		t.Fatal(welcome.Err())
	}
	for range steadyAfter {
		c.write()
		c.wantIdle()
		c.ask()
		c.run(wire.OpFlush)
		c.wantReply(flushTag, wire.OK)
	}
	return c
}

func (c committer) write() {
	c.session.Send(wire.Request{Op: wire.OpWrite, Tag: writeTag, Length: geometry.BlockSize, Payload: make([]byte, geometry.BlockSize)})
	c.run(wire.OpWrite)
	c.wantReply(writeTag, wire.OK)
}

func (c committer) ask() { c.session.Send(wire.Request{Op: wire.OpFlush, Tag: flushTag}) }

func (c committer) take(want wire.Op) *call {
	c.Helper()
	if len(c.tasks) != 1 {
		c.Fatalf("%d tasks wait, want request %d alone", len(c.tasks), want)
	}
	task := <-c.tasks
	if task.Op != want {
		c.Fatalf("the task is request %d, want %d", task.Op, want)
	}
	return task
}

// run reports whether the task was spared its syncs.
func (c committer) run(want wire.Op) (made bool) {
	c.Helper()
	task := c.take(want)
	made = task.Covered
	task.Run()
	return made
}

func (c committer) wantReply(tag wire.Tag, code wire.Code) {
	c.Helper()
	if len(c.replies) != 1 {
		c.Fatalf("there are %d replies, want one", len(c.replies))
	}
	if got := <-c.replies; got.Tag != tag || got.Code != code {
		c.Fatalf("the reply is %+v, want tag %d and code %d", got, tag, code)
	}
}

func (c committer) wantIdle() {
	c.Helper()
	if len(c.tasks) > 0 || len(c.replies) > 0 {
		c.Fatalf("%d tasks and %d replies wait", len(c.tasks), len(c.replies))
	}
}

func TestAFlushAheadAnswersForOneThatComesMeanwhile(t *testing.T) {
	c := newCommitter(t)
	c.write()
	c.ask()
	c.run(wire.OpFlush)
	c.wantReply(flushTag, wire.OK)
	c.wantIdle()
}

func TestAFlushAheadSparesOnlyTheNextItsSyncs(t *testing.T) {
	c := newCommitter(t)
	c.write()
	c.run(wire.OpFlush)
	c.wantIdle()
	for _, want := range []bool{true, false} {
		if c.ask(); c.run(wire.OpFlush) != want {
			t.Errorf("spared is not %t", want)
		}
		c.wantReply(flushTag, wire.OK)
	}
}

func TestAProbeReachesTheDiskAfterAFlushAhead(t *testing.T) {
	c := newCommitter(t)
	c.write()
	c.run(wire.OpFlush)
	if c.session.Send(wire.Request{Op: wire.OpFlush, Tag: flushTag, Flags: wire.Probe}); c.run(wire.OpFlush) {
		t.Error("the probe was spared its syncs")
	}
	c.wantReply(flushTag, wire.OK)
}

func TestAFlushAheadCountsForNothingOnceAWriteFollowsIt(t *testing.T) {
	for _, endsFirst := range []bool{true, false} {
		c := newCommitter(t)
		c.write()
		ahead := c.take(wire.OpFlush)
		if endsFirst {
			ahead.Run()
		}
		if c.write(); !endsFirst {
			ahead.Run()
		}
		if c.ask(); c.run(wire.OpFlush) {
			t.Error("the second write was not synced")
		}
		c.wantReply(flushTag, wire.OK)
	}
}

func TestAReplicaDeletedAfterAFlushAheadCompletesNoFlush(t *testing.T) {
	c := newCommitter(t)
	c.write()
	c.run(wire.OpFlush)
	if err := os.RemoveAll(string(c.plainHost)); err != nil {
		t.Fatal(err)
	}
	c.ask()
	c.run(wire.OpFlush)
	c.wantReply(flushTag, wire.Lost)
}
