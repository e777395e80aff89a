package cachefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const lookEvery = 200 * time.Millisecond

var errKilled = errors.New("the caller has been killed")

// whileAlive returns a context that ends when a thread is killed. FUSE's interrupts
// do not serve: they come for any signal, once only, and few programs expect a read
// of a file to fail with EINTR, or a page of it with SIGBUS.
func whileAlive(parent context.Context, thread uint32) (ctx context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(parent)
	watch := time.AfterFunc(lookEvery, func() {
		for !killed(thread) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(lookEvery):
			}
		}
		cancel(errKilled)
	})
	return ctx, func() { watch.Stop(); cancel(nil) }
}

// killed rests on this: any signal that ends a process is pending as SIGKILL in each of its threads.
func killed(thread uint32) bool {
	if thread == 0 {
		return false // It is outside this process's PID namespace.
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil {
		// It has left the kernel's read-ahead behind.
		return errors.Is(err, fs.ErrNotExist)
	}
	for line := range strings.Lines(string(status)) {
		if field, value, _ := strings.Cut(line, ":"); field == "SigPnd" || field == "ShdPnd" {
			if pending, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64); pending&(1<<(syscall.SIGKILL-1)) != 0 {
				return true
			}
		}
	}
	return false
}
