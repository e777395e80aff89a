package aio

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/fastpath/wakeup"
)

// depth is the most transfers that a context has at a time.
const depth = fastpath.Depth

// iocb and event are those of the kernel's include/uapi/linux/aio_abi.h, on a
// little-endian machine.
type iocb struct {
	slot           uint64
	_, manner      uint32
	direction      Direction
	_              int16
	fd             uint32
	address, bytes uint64
	offset         int64
	_              uint64
	flags, signal  uint32
}

type event struct {
	slot, _   uint64
	result, _ int64
}

// signalEventFD has the end of a transfer counted in an eventfd.
const signalEventFD = 1

// aim sets the transfer. The kernel has only p's address, so the caller keeps it on the heap and alive.
func (c *iocb) aim(d Direction, fd int, p []byte, offset int64) {
	c.direction, c.fd, c.offset = d, uint32(fd), offset
	c.address, c.bytes = uint64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))), uint64(len(p))
}

// A context is one of the kernel's queues. It lasts as long as the process.
type context struct {
	id      uintptr
	signal  uint32
	watcher *wakeup.Watcher
	// ended takes the bytes that a slot's transfer moved, or a negative number. It must not block.
	ended func(slot uint64, moved int64)
}

// newContext returns nil if the kernel refuses.
func newContext(ended func(slot uint64, moved int64)) *context {
	signal, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil
	}
	c := &context{signal: uint32(signal), ended: ended}
	if c.watcher, err = wakeup.New(signal); err == nil {
		if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, depth, uintptr(unsafe.Pointer(&c.id)), 0); errno == 0 {
			// The eventfd is never read: each count is a wake-up, whatever the total.
			room := make([]event, depth)
			go func() { _ = c.watcher.Run(func() bool { c.pass(c.collect(room)); return false }) }() // Nobody stops it.
			return c
		}
		c.watcher.Close()
	}
	_ = unix.Close(signal)
	return nil
}

func (c *context) iocb(slot int) iocb {
	return iocb{slot: uint64(slot), flags: signalEventFD, signal: c.signal}
}

// submit may block, as on a frozen filesystem.
func (c *context) submit(batch []*iocb) {
	for len(batch) > 0 {
		n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, c.id, uintptr(len(batch)), uintptr(unsafe.Pointer(&batch[0])))
		if errno != 0 || n == 0 {
			c.ended(batch[0].slot, -1)
			n = 1
		}
		batch = batch[n:]
	}
}

// collect returns the results that there are, as many as it has room for. It never waits.
func (c *context) collect(room []event) []event {
	var noWait unix.Timespec
	n, errno := uintptr(0), unix.EINTR
	for errno == unix.EINTR {
		n, _, errno = unix.RawSyscall6(unix.SYS_IO_GETEVENTS, c.id, 0, uintptr(len(room)), uintptr(unsafe.Pointer(&room[0])), uintptr(unsafe.Pointer(&noWait)), 0)
	}
	if errno != 0 {
		// The transfers under way can neither be finished nor called off.
		panic("cannot collect the results of asynchronous I/O: " + errno.Error())
	}
	return room[:n]
}

func (c *context) pass(results []event) {
	for _, e := range results {
		c.ended(e.slot, e.result)
	}
}
