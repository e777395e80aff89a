package frontend

import (
	"fmt"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// A panic goes no further than its device, whichever goroutine meets it. One in
// Submit or in an answer stays with its request. Any other is for contain.

func (d *Device) logPanic(cause any) {
	d.log.Error("a request met a bug", "panic", cause, "stack", string(debug.Stack()))
}

// contain is deferred by all work on the log, once that holds order or inUse. A log that was
// left half changed cannot be trusted, so the device breaks down, and no request is left to wait.
func (d *Device) contain() {
	cause := recover()
	if cause == nil {
		return
	}
	if d.logPanic(cause); d.isStopped() {
		return
	}
	d.breakDown(fmt.Errorf("it met a bug (%v); flushed data is safe", cause))
	d.abandonOnce.Do(func() { close(d.abandoned) })
	for i := range d.memory.slots {
		if s := d.memory.slot(i); s.length.Load() != 0 {
			d.refuse(s)
		}
	}
}

// refuseNext fails the kernel's next request without the log. The caller holds order.
func (d *Device) refuseNext() unix.Errno {
	s, data := new(slot), buffer.Get(window)
	defer data.Release()
	errno := d.channel.receive(s, data.Bytes)
	if errno == 0 {
		d.refuse(s)
	}
	return errno
}

func (d *Device) refuse(s *slot) {
	if unique := s.header().unique(); unique != 0 {
		_ = d.channel.reply(unique, unix.EIO, nil) // It may have been answered, or take no answer.
	}
}
