package frontend

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// A channel is a non-blocking /dev/fuse. Neither reading nor writing it ever
// waits, so both go past the scheduler.
type channel int

// mountFile makes a FUSE mount of one file, attached nowhere. It does not wait
// for the first request to be answered, and neither does closing the mount.
func mountFile(name string) (c channel, mount *os.File, err error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, nil, fmt.Errorf("cannot open /dev/fuse; is the fuse module loaded? %w", err)
	}
	defer func() {
		if err != nil {
			_ = unix.Close(fd)
			err = fmt.Errorf("cannot make a FUSE mount, which takes CAP_SYS_ADMIN and Linux 5.15 or later: %w", err)
		}
	}()
	context, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, nil, err
	}
	defer func() { _ = unix.Close(context) }()
	for key, value := range map[string]string{
		"source":   label(name),
		"fd":       strconv.Itoa(fd),
		"rootmode": strconv.FormatInt(unix.S_IFREG, 8),
		"user_id":  "0",
		"group_id": "0",
		"max_read": strconv.Itoa(block.MaxTransfer),
	} {
		if err := unix.FsconfigSetString(context, key, value); err != nil {
			return -1, nil, fmt.Errorf("option %s: %w", key, err)
		}
	}
	// The loop driver may act in the name of whoever uses the device.
	if err := unix.FsconfigSetFlag(context, "allow_other"); err != nil {
		return -1, nil, err
	}
	if err := unix.FsconfigCreate(context); err != nil {
		return -1, nil, err
	}
	mounted, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NOATIME)
	if err != nil {
		return -1, nil, err
	}
	return channel(fd), os.NewFile(uintptr(mounted), "FUSE mount"), nil
}

// receive has the kernel put one request in s, and what follows its header in data.
func (c channel) receive(s *slot, data []byte) unix.Errno {
	errno := c.transfer(unix.SYS_READV, s.header()[:], data)
	if errno != 0 {
		s.length.Store(0)
	}
	return errno
}

// reply returns ENOENT if the kernel does not wait for this request.
func (c channel) reply(unique uint64, errno unix.Errno, body []byte) unix.Errno {
	var head [16]byte
	native.PutUint32(head[0:], uint32(len(head)+len(body)))
	native.PutUint32(head[4:], uint32(-int32(errno)))
	native.PutUint64(head[8:], unique)
	return c.transfer(unix.SYS_WRITEV, head[:], body)
}

// awaits reports whether the kernel waits for a request's reply. It answers an
// interrupt of that request, which does nothing but look the request up.
func (c channel) awaits(unique uint64) bool {
	const interruptBit = 1
	return !errors.Is(c.reply(unique|interruptBit, 0, nil), unix.ENOENT)
}

func (c channel) transfer(call uintptr, head, body []byte) unix.Errno {
	vector := [2]unix.Iovec{{Base: unsafe.SliceData(head)}, {Base: unsafe.SliceData(body)}}
	vector[0].SetLen(len(head))
	vector[1].SetLen(len(body))
	_, _, errno := syscall.RawSyscall(call, uintptr(c), uintptr(unsafe.Pointer(&vector)), uintptr(len(vector)))
	return errno
}
