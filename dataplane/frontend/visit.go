package frontend

import (
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/aio"
	"github.com/sluice-storage/sluice/dataplane/block"
)

const (
	// A visit follows a run of small reads. After each that takes fewer than
	// shortestRun, the next needs a run twice as long. After any other, one read will do.
	shortestRun = 8
	longestRun  = 1024
)

// visitor is the reader's side of visits to the local disk's queue.
type visitor struct {
	queue func() *aio.Queue
	guest *aio.Guest
	// run counts the small reads in a row, and wanted how many it takes.
	run, wanted int
}

func (r *request) isSmallRead() bool { return r.op == block.Read && r.length <= aio.MaxFetch }

// visit leaves the kernel's requests to the disk's goroutine for as long as that
// pays. It reports whether it did.
func (d *Device) visit() bool {
	v := &d.visitor
	if v.queue == nil || v.run < v.wanted {
		return false
	}
	v.run = 0
	queue := v.queue()
	if queue == nil {
		return false
	}
	d.bell.Mute()
	defer d.bell.Unmute()
	if v.guest.Visit(queue) < shortestRun {
		v.wanted = min(2*v.wanted, longestRun)
	} else {
		v.wanted = 1
	}
	return true
}

// source is a device as an aio.Source.
type source struct{ device *Device }

func (s source) Take(most int) (took int, stay bool) { return s.device.takeAsGuest(most) }
func (s source) Gather()                             { s.device.batch.open.Store(true) }
func (s source) Answer()                             { s.device.sendBatch() }

// takeAsGuest leaves to the reader all that could mean a wait.
func (d *Device) takeAsGuest(most int) (took int, stay bool) {
	if !d.order.TryLock() {
		return 0, false
	}
	defer d.order.Unlock()
	defer d.contain()
	for ; took < most; took++ {
		e := d.tryReserve()
		if e == nil {
			return took, false
		}
		if small, errno := d.receive(e); !small {
			return took, errno == unix.EAGAIN
		}
	}
	return took, true
}
