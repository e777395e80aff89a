package frontend

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
)

// maxPanics is how often a request may panic before it is failed.
const maxPanics = 2

var errUnservable = errors.New("the request cannot be served")

// A part is what the engine sees of a request: all of it, or block.MaxZero of a long zeroing.
type part struct {
	block.Request
	device *Device
	entry  *entry
	bit    uint32
	// done is set by Done, and logged is cleared by Retire. Calls that come after
	// that change nothing, which is how a part is taken back from the engine.
	done, logged bool
}

// run starts an admitted request, new or left by a predecessor. The caller holds order.
func (d *Device) run(e *entry) {
	switch {
	case e.refusal != 0:
		d.answerAtOnce(e, e.refusal, nil)
		return
	case e.op == 0:
		if body, errno, wanted := controlReply(e.opcode, d.memory.deviceSize.Load()); wanted {
			d.answerAtOnce(e, errno, body)
		} else {
			d.free(e)
		}
		return
	}

	var room [maxParts]*part
	parts := d.split(e, room[:0])
	if len(parts) == 0 {
		// The predecessor died between retiring it and freeing its slot.
		d.answer(e, nil)
		d.free(e)
		return
	}
	for _, p := range parts {
		d.submit(p)
	}
}

// split appends the parts of a request that are still to run.
func (d *Device) split(e *entry, parts []*part) []*part {
	d.pending.mu.Lock()
	defer d.pending.mu.Unlock()
	if e.first == nil {
		e.first = new(part)
	}
	e.holds = 1
	for i := range max(1, (e.length+block.MaxZero-1)/block.MaxZero) {
		if e.logged() && e.slot.retired.Load()&(1<<i) != 0 {
			continue
		}
		p := e.first
		if i > 0 {
			p = new(part)
		}
		*p = part{device: d, entry: e, bit: 1 << i, logged: e.logged(), Request: block.Request{
			Op:       e.op,
			Offset:   e.offset + i*block.MaxZero,
			Length:   min(e.length-i*block.MaxZero, block.MaxZero),
			Answered: e.slot.answered.Load() != 0,
			Owner:    p,
		}}
		if e.op == block.Write {
			p.Data = d.memory.data(e.data.start, int(e.length))
		}
		if p.logged {
			e.holds++
		}
		parts = append(parts, p)
	}
	e.undone = len(parts)
	return parts
}

// submit hands a part to the engine, or fails it if that only ends in panics.
func (d *Device) submit(p *part) {
	for p.entry.slot.panics.Load() < maxPanics && !d.memory.has(flagBroken) {
		asked := p.Request
		if d.trySubmit(p) {
			return
		}
		if p = d.takeBack(p, asked); p == nil {
			return
		}
	}
	if p.Answered {
		d.breakDown(fmt.Errorf("an acknowledged write of %d bytes at %d cannot be carried out", p.Length, p.Offset))
	}
	p.Done(&p.Request, nil, errUnservable)
	p.Retire(&p.Request)
}

func (d *Device) trySubmit(p *part) (ok bool) {
	defer func() {
		if cause := recover(); cause != nil {
			d.logPanic(cause)
		}
	}()
	d.engine.Submit(&p.Request)
	return true
}

// takeBack counts a panic against p, and returns a part to stand in for it, or
// nil if p was finished before the panic.
func (d *Device) takeBack(p *part, asked block.Request) *part {
	d.pending.mu.Lock()
	defer d.pending.mu.Unlock()
	if p.done && !p.logged {
		return nil
	}
	e := p.entry
	e.slot.panics.Add(1)
	again := &part{Request: asked, device: d, entry: e, bit: p.bit, done: p.done, logged: p.logged}
	again.Owner = again
	again.Answered = asked.Answered || p.done && e.slot.errno.Load() == 0
	p.done, p.logged = true, false
	e.first = nil // the engine may still refer to it
	return again
}

// Done implements block.Owner.
func (p *part) Done(_ *block.Request, data *buffer.Buffer, err error) {
	d, large := p.device, data != nil && len(data.Bytes) > fastpath.MaxRead
	p.finish(data, err)
	if large {
		// The reader is woken only by a processor that has nothing to do. While all
		// are busy with large reads, the disk would wait for its next one.
		d.source.Take(1)
	}
}

func (p *part) finish(data *buffer.Buffer, err error) {
	d := p.device
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	defer d.contain()
	if d.isStopped() || !p.settle(data, err) {
		data.Release()
		return
	}
	e := p.entry
	d.answer(e, data)
	d.pending.mu.Lock()
	defer d.pending.mu.Unlock()
	d.unhold(e)
}

// settle records a part's outcome, and reports whether the request can now be answered.
func (p *part) settle(data *buffer.Buffer, err error) bool {
	p.device.pending.mu.Lock()
	defer p.device.pending.mu.Unlock()
	if p.done {
		return false
	}
	p.done = true
	e := p.entry
	if err == nil && e.op == block.Read && (data == nil || int64(len(data.Bytes)) != e.length) {
		err = errUnservable
	}
	if err != nil {
		errno := unix.EIO
		if errors.Is(err, block.ErrNoSpace) {
			errno = unix.ENOSPC
		}
		// In this order, so that no successor finds it gone and reports success.
		e.slot.errno.Store(uint32(errno))
		e.slot.retired.Or(p.bit)
	}
	if e.undone--; e.undone > 0 {
		return false
	}
	if p.logged && e.slot.errno.Load() == 0 {
		e.slot.answered.Store(1)
	}
	return true
}

// Retire implements block.Owner.
func (p *part) Retire(*block.Request) {
	d := p.device
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	defer d.contain()
	d.pending.mu.Lock()
	defer d.pending.mu.Unlock()
	if p.logged && !d.isStopped() {
		p.logged = false
		p.entry.slot.retired.Or(p.bit)
		d.unhold(p.entry)
	}
}

// unhold frees a slot once nothing keeps it. The caller holds pending.mu.
func (d *Device) unhold(e *entry) {
	if e.holds--; e.holds == 0 {
		d.pending.free(e)
	}
}

func (d *Device) free(e *entry) {
	d.pending.mu.Lock()
	defer d.pending.mu.Unlock()
	d.pending.free(e)
}

// answer reports the outcome that a request's slot records, and passes on or releases data.
func (d *Device) answer(e *entry, data *buffer.Buffer) {
	defer func() {
		if cause := recover(); cause != nil {
			d.logPanic(cause)
			d.reply(e, unix.EIO, nil)
		}
	}()
	errno := unix.Errno(e.slot.errno.Load())
	switch {
	case errno != 0:
		d.reply(e, errno, nil)
	case e.op == block.Read && e.waiter != nil:
		e.waiter <- answer{data: data}
		return
	case e.op == block.Read:
		d.reply(e, 0, data.Bytes)
	case e.op == block.Write:
		var written [8]byte
		native.PutUint32(written[:], uint32(e.length))
		d.reply(e, 0, written[:])
	default:
		d.reply(e, 0, nil)
	}
	data.Release()
}

// answerAtOnce finishes a request that the engine never sees.
func (d *Device) answerAtOnce(e *entry, errno unix.Errno, body []byte) {
	d.reply(e, errno, body)
	d.free(e)
}

func (d *Device) reply(e *entry, errno unix.Errno, body []byte) {
	if e.waiter != nil {
		select {
		case e.waiter <- answer{errno: errno}:
		default: // It has its answer.
		}
	} else if e.unique != 0 {
		// ENOENT means that a predecessor has replied, or that the connection is aborted.
		if err := d.channel.reply(e.unique, errno, body); err != 0 && err != unix.ENOENT {
			d.log.Error("the kernel refused a reply", "opcode", e.opcode, "error", err)
		}
	}
}
