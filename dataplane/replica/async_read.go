package replica

import (
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// asyncRead is a call's state as a read that needs no goroutine. Only the holder's
// reads are made so, since a reader's may have to wait for its turn.
type asyncRead struct {
	// allowed is cleared when the read is no longer wanted.
	allowed atomic.Bool
	read    store.AsyncRead
	done    func(finished bool)
}

// Start lets a Flow try a read in place of Run. It takes no lock of the session's.
func (c *call) Start(done func(finished bool)) bool {
	if !c.async.allowed.Swap(false) {
		return false
	}
	c.async.done = done
	return c.session.disk.StartRead(&c.async.read, c.Offset, c.Length, c)
}

// ReadEnded implements fastpath.Owner.
func (c *call) ReadEnded(whole bool) {
	done := c.async.done
	reply := c.asyncReply(whole)
	finished := reply.Data != nil
	if finished {
		c.session.answer(reply)
		c.leave()
	}
	done(finished)
}

// asyncReply has no data if the read is left to Run. A panic stays with the request.
func (c *call) asyncReply(whole bool) (reply wire.Reply) {
	defer c.contain(&reply)
	return c.reply(c.async.read.Result(whole))
}
