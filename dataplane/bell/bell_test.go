package bell

import (
	"errors"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAMutedBellRingsOnlyOnceUnmuted(t *testing.T) {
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
	b, err := New(fd)
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	rings, ended := make(chan struct{}, 16), make(chan error)
	go func() { ended <- b.Answer(func() bool { rings <- struct{}{}; return false }) }()
	<-rings

	b.Mute()
	count()
	select {
	case <-rings:
		t.Error("it rang while muted")
	case <-time.After(50 * time.Millisecond):
	}
	b.Unmute()
	<-rings
	// What is left unread does not keep it from ringing again.
	count()
	<-rings

	b.Stop()
	if err := <-ended; !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("Answer ended with %v", err)
	}
}
