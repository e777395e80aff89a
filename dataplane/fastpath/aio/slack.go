package aio

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// timerSlack is how late the kernel may end any of the process's sleeps.
const timerSlack = 500 * time.Microsecond

// RelaxTimers keeps the Go runtime's own threads from waking every few microseconds
// while there is I/O, which in a virtual machine costs as much as the I/O does.
// It does nothing in a program that is built with cgo.
func RelaxTimers() {
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0)
}
