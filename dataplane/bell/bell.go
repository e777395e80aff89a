// Package bell wakes a goroutine when a descriptor has something to read, and can be muted.
//
// A descriptor in the runtime's poller wakes a thread at each event, even if no
// goroutine waits for it. So the descriptor is put in an epoll of its own, which
// it can leave and join again, and the runtime watches that.
package bell

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// retry is the wait for the kernel to have memory again.
const retry = 10 * time.Millisecond

// A Bell watches one descriptor, which stays the caller's.
type Bell struct {
	watched, epoll int
	file           *os.File
	poller         syscall.RawConn
}

// New returns a bell that is not muted.
func New(fd int) (*Bell, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make an epoll: %w", err)
	}
	err = unix.SetNonblock(epoll, true)
	b := &Bell{watched: fd, epoll: epoll, file: os.NewFile(uintptr(epoll), "epoll")}
	if err == nil {
		b.poller, err = b.file.SyscallConn()
	}
	if err == nil {
		// Only a file that is in the runtime's poller takes a deadline.
		err = errors.Join(b.file.SetReadDeadline(time.Time{}), b.watch())
	}
	if err != nil {
		b.Close()
		return nil, fmt.Errorf("cannot watch a descriptor: %w", err)
	}
	return b, nil
}

// Answer calls read now and after each ring, until it is done or the bell is
// stopped. Whatever read leaves may not ring again.
func (b *Bell) Answer(read func() (done bool)) error {
	return b.poller.Read(func(uintptr) bool { return read() })
}

// Mute keeps the bell from ringing until Unmute.
func (b *Bell) Mute() {
	_ = unix.EpollCtl(b.epoll, unix.EPOLL_CTL_DEL, b.watched, nil) // At worst it rings in vain.
}

// Unmute rings at once if there is something to read.
func (b *Bell) Unmute() {
	for err := b.watch(); errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.ENOSPC); err = b.watch() {
		time.Sleep(retry)
	}
}

func (b *Bell) watch() error {
	return unix.EpollCtl(b.epoll, unix.EPOLL_CTL_ADD, b.watched, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET})
}

// Stop ends Answer, for good.
func (b *Bell) Stop() { _ = b.file.SetReadDeadline(time.Now()) } // It fails only once closed.

// Close follows every other call.
func (b *Bell) Close() { _ = b.file.Close() } // An epoll holds no data.
