package wakeup

import (
	"errors"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAMutedWatcherWakesOnlyOnceUnmuted(t *testing.T) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	counter := os.NewFile(uintptr(fd), "eventfd")
	defer func() { _ = counter.Close() }()
	count := func() {
		if _, err := counter.Write([]byte{1, 0, 0, 0, 0, 0, 0, 0}); err != nil {
			t.Fatal(err)
		}
	}
	w, err := New(fd)
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	wakeUps, ended := make(chan struct{}, 16), make(chan error)
	go func() { ended <- w.Run(func() bool { wakeUps <- struct{}{}; return false }) }()
	<-wakeUps

	w.Mute()
	count()
	select {
	case <-wakeUps:
		t.Error("it woke while muted")
	case <-time.After(50 * time.Millisecond):
	}
	w.Unmute()
	<-wakeUps
	// What is left unread does not keep it from waking again.
	count()
	<-wakeUps

	w.Stop()
	if err := <-ended; !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("Run ended with %v", err)
	}
}
