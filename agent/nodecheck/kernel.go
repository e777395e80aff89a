package nodecheck

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/frontend"
	"github.com/sluice-storage/sluice/dataplane/frontend/ramdisk"
)

const (
	trialSize    = 1 << 20
	trialBlock   = 64 << 10
	trialTimeout = 10 * time.Second
)

// TryKernel does what an attach and a mount ask of the kernel, on a scratch device that has no
// storage. A version number would not tell, since distributions backport features and leave others out.
func TryKernel(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	device, err := frontend.Create(ctx, frontend.Config{Name: "doctor", Log: slog.New(slog.DiscardHandler)}, trialSize)
	if err != nil {
		return err
	}
	defer device.Unmap()
	// This also fails a read that hangs, which no signal would end.
	defer context.AfterFunc(ctx, device.Close)()
	// The first block is copied to the second, and must be there at a flush.
	var flushed atomic.Bool
	memory := make([]byte, trialSize)
	first, second := memory[:trialBlock], memory[trialBlock:2*trialBlock]
	copy(first, bytes.Repeat([]byte{0x5a}, trialBlock))
	device.Serve(&ramdisk.Disk{Bytes: memory, Flush: func(done func()) {
		flushed.Store(bytes.Equal(first, second))
		done()
	}})

	// The process that serves a device must not open it.
	write := exec.CommandContext(ctx, "dd", "if="+device.Path(), "of="+device.Path(), fmt.Sprint("bs=", trialBlock), "count=1", "seek=1",
		"iflag=direct", "oflag=direct", "conv=notrunc,fsync", "status=none")
	if said, err := write.CombinedOutput(); err != nil {
		return fmt.Errorf("I/O on a scratch device: %w: %s", err, bytes.TrimSpace(said))
	}
	if !flushed.Load() {
		return errors.New("a scratch device did not pass on a write and its flush")
	}
	return tryBind()
}

// tryBind prepares a read-only bind mount, and attaches it nowhere.
func tryBind() error {
	tree, err := unix.OpenTree(unix.AT_FDCWD, "/", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return fmt.Errorf("open_tree: %w", err)
	}
	defer func() { _ = unix.Close(tree) }()
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}); err != nil {
		return fmt.Errorf("mount_setattr: %w", err)
	}
	return nil
}
