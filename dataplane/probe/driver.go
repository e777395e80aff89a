package probe

import (
	"context"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// drainAt is how much a frontend lets its pending log hold before it has that flushed.
const drainAt = 16 << 20

// A driver sends requests to engines. Once its context has ended it does nothing, and its results mean nothing.
type driver struct {
	ctx  context.Context
	fail context.CancelCauseFunc
	data []byte
	// span is the part of each replica that requests go to.
	span int64
}

// A load is requests of one kind for a length of time, and no more than most of them if that is set.
type load struct {
	op     block.Op
	size   int64
	depth  int
	most   int64
	length time.Duration
	offset func(n, size int64) int64
}

// together puts a load on each host at once. It returns their counts of requests, and the time until the last was durable in the image.
func (d *driver) together(hosts []*host, l load) (counts []int64, took time.Duration) {
	start, counts := time.Now(), make([]int64, len(hosts))
	var running sync.WaitGroup
	for i, h := range hosts {
		running.Go(func() { counts[i] = d.run(h, l) })
	}
	running.Wait()
	return counts, time.Since(start)
}

func (d *driver) run(h *host, l load) (count int64) {
	start, open := time.Now(), 0
	c := &calls{d, h, make(chan struct{}, l.depth)}
	for d.ctx.Err() == nil {
		if open < l.depth && (count == 0 || (l.most == 0 || count < l.most) && time.Since(start) < l.length) {
			c.submit(l.op, l.offset(count, l.size), l.size)
			count, open = count+1, open+1
		} else if open == 0 {
			break
		} else {
			c.await()
			open--
		}
	}
	if l.op == block.Write {
		d.once(h, block.Flush, 0)
	}
	// A log takes a short burst far faster than a slow disk could go on.
	if l.op == block.Write && l.size == small && l.most == 0 && d.ctx.Err() == nil {
		if err := h.drain(); err != nil {
			d.fail(err)
		}
	}
	return count
}

// once returns the time of a request that has the device to itself.
func (d *driver) once(h *host, op block.Op, size int64) time.Duration {
	start, c := time.Now(), &calls{d, h, make(chan struct{}, 1)}
	if d.ctx.Err() == nil {
		c.submit(op, d.anywhere(0, max(size, small)), size)
		c.await()
	}
	return time.Since(start)
}

// calls is the block.Owner of no more requests at a time than answered has room for.
type calls struct {
	*driver
	*host
	answered chan struct{}
}

func (c *calls) submit(op block.Op, offset, size int64) {
	r := &block.Request{Op: op, Offset: offset, Length: size, Owner: c}
	if op != block.Write {
		c.engine.Submit(r)
		return
	}
	r.Data = c.data[:size]
	logged := c.logged.Add(size)
	if c.engine.Submit(r); logged >= drainAt {
		c.engine.Drain(false)
	}
}

func (c *calls) await() {
	select {
	case <-c.answered:
	case <-c.ctx.Done():
	}
}

func (c *calls) Done(_ *block.Request, data *buffer.Buffer, err error) {
	if data.Release(); err != nil {
		c.fail(err)
	}
	c.answered <- struct{}{}
}

func (c *calls) Retire(r *block.Request) { c.logged.Add(-r.Length) }
