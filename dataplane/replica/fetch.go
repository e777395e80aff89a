package replica

import (
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/store"
)

// shortcut is a call's state as a read that needs no goroutine. Only the holder's
// reads take it, since a reader's may have to wait for its turn.
type shortcut struct {
	// open is cleared when the read is no longer wanted.
	open  atomic.Bool
	fetch store.Fetch
	done  func(finished bool)
}

// Start lets a Flow try a read in place of Run. It takes no lock of the session's.
func (c *call) Start(done func(finished bool)) bool {
	if !c.short.open.Swap(false) {
		return false
	}
	c.short.done = done
	return c.session.disk.Fetch(&c.short.fetch, c.Offset, c.Length)
}

func (c *call) fetched(data *buffer.Buffer) {
	done := c.short.done
	if data != nil {
		c.session.answer(c.reply(data))
		c.leave()
	}
	done(data != nil)
}
