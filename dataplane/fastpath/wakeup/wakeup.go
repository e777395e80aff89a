// Package wakeup wakes a goroutine when a descriptor has something to read, and can be muted
// while someone polls that. It touches only an epoll of its own.
//
// A descriptor in the runtime's poller wakes a thread at each event, even if no
// goroutine waits for it. So the descriptor is put in that epoll, which
// it can leave and join again, and the runtime watches the epoll.
package wakeup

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

// A Watcher watches one descriptor, which stays the caller's.
type Watcher struct {
	watched, epoll int
	file           *os.File
	poller         syscall.RawConn
}

// New returns a watcher that is not muted.
func New(fd int) (*Watcher, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make an epoll: %w", err)
	}
	err = unix.SetNonblock(epoll, true)
	w := &Watcher{watched: fd, epoll: epoll, file: os.NewFile(uintptr(epoll), "epoll")}
	if err == nil {
		w.poller, err = w.file.SyscallConn()
	}
	if err == nil {
		// Only a file that is in the runtime's poller takes a deadline.
		err = errors.Join(w.file.SetReadDeadline(time.Time{}), w.watch())
	}
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("cannot watch a descriptor: %w", err)
	}
	return w, nil
}

// Run calls read now and at each wake-up, until it is done or the watcher is
// stopped. Whatever read leaves may bring no other wake-up.
func (w *Watcher) Run(read func() (done bool)) error {
	return w.poller.Read(func(uintptr) bool { return read() })
}

// Mute holds back wake-ups until Unmute.
func (w *Watcher) Mute() {
	_ = unix.EpollCtl(w.epoll, unix.EPOLL_CTL_DEL, w.watched, nil) // At worst it wakes in vain.
}

// Unmute wakes the goroutine at once if there is something to read.
func (w *Watcher) Unmute() {
	for err := w.watch(); errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.ENOSPC); err = w.watch() {
		time.Sleep(retry)
	}
}

func (w *Watcher) watch() error {
	return unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, w.watched, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET})
}

// Stop ends Run, for good.
func (w *Watcher) Stop() { _ = w.file.SetReadDeadline(time.Now()) } // It fails only once closed.

// Close follows every other call.
func (w *Watcher) Close() { _ = w.file.Close() } // An epoll holds no data.
