package frontend

import (
	"context"
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// Grow makes the device larger while it is in use. Its engine must have that size
// already. After a failure or a kill it is to be called again.
func (d *Device) Grow(ctx context.Context, size int64) error {
	if size < d.Size() || size%block.SectorSize != 0 {
		return fmt.Errorf("a device of %d bytes cannot grow to %d", d.Size(), size)
	}
	if err := d.growFile(size); err != nil {
		return fmt.Errorf("cannot grow the file under %s: %w", d.path, err)
	}
	h, err := d.helpWith(ctx, verbResize, strconv.FormatInt(size, 10))
	if err == nil {
		err = h.finish()
	}
	if err != nil {
		return fmt.Errorf("cannot grow %s: %w", d.path, err)
	}
	return nil
}

func (d *Device) growFile(size int64) error {
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	if d.isStopped() {
		return ErrStopped
	}
	d.memory.setDeviceSize(size)
	if errno := d.channel.extend(size); errno != 0 {
		return errno
	}
	return nil
}

// extend stores one byte, the file's last, in the kernel's cache, which moves the
// end at once. Storing none would not. Nothing reads the byte, as all I/O is direct.
// The kernel would throw away an answer about the size that a write had overtaken,
// and Linux 6.1's loop driver does not ask.
func (c channel) extend(size int64) unix.Errno {
	const notifyStore, rootInode = 4, 1
	var head [40]byte
	var last [1]byte
	native.PutUint32(head[0:], uint32(len(head)+len(last)))
	native.PutUint32(head[4:], notifyStore)
	native.PutUint64(head[16:], rootInode)
	native.PutUint64(head[24:], uint64(size-1))
	native.PutUint32(head[32:], uint32(len(last)))
	return c.transfer(unix.SYS_WRITEV, head[:], last[:])
}
