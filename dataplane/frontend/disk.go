package frontend

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// An answer ends a request of our own.
type answer struct {
	data  *buffer.Buffer
	errno unix.Errno
}

// Read returns up to block.MaxTransfer bytes, which the caller releases.
//
// Read, Write, Zero and Flush go through the log, in one order with the
// kernel's requests, and past the kernel's cache. They fail with the errno that
// the kernel would get, or with ErrStopped, when the outcome is unknown.
func (d *Device) Read(offset, length int64) (*buffer.Buffer, error) {
	return d.do(ownHeader(block.Read, offset, length), nil)
}

// Write stores up to block.MaxTransfer bytes. The caller should hold a Claim.
func (d *Device) Write(offset int64, data []byte) error {
	_, err := d.do(ownHeader(block.Write, offset, int64(len(data))), data)
	return err
}

// Zero makes a range of up to 32 GiB read as zeros. The caller should hold a Claim.
func (d *Device) Zero(offset, length int64) error {
	_, err := d.do(ownHeader(block.Zero, offset, length), nil)
	return err
}

// Flush makes all answered writes durable.
func (d *Device) Flush() error {
	_, err := d.do(ownHeader(block.Flush, 0, 0), nil)
	return err
}

func (d *Device) do(h *header, data []byte) (*buffer.Buffer, error) {
	select {
	case <-d.served:
	case <-d.stopped:
	}
	answered := make(chan answer, 1)
	d.enter(h, data, answered)
	select {
	case a := <-answered:
		if a.errno != 0 {
			return nil, a.errno
		}
		return a.data, nil
	case <-d.stopped:
		return nil, ErrStopped
	case <-d.abandoned:
		return nil, unix.EIO
	}
}

func (d *Device) enter(h *header, data []byte, answered chan<- answer) {
	d.order.Lock()
	defer d.order.Unlock()
	defer d.contain()
	if e := d.reserve(); e != nil {
		copy(d.memory.data(int(e.slot.position.Load()), window), data)
		e.slot.fill(h)
		e.waiter = answered
		d.accept(e)
	}
}

// Mounted reports whether an ext4 or xfs filesystem on the device is mounted,
// in any namespace. It is a hint: only Claim is free of races.
func (d *Device) Mounted() bool {
	found, _ := filepath.Glob("/sys/fs/*/" + filepath.Base(d.path)) // the pattern is well formed
	return len(found) > 0
}
