package agent

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// openFiles allows for thousands of replicas, each with its files and connections.
const openFiles = 1 << 20

// protectProcess asks the kernel to treat the agent as part of the I/O path. It
// can run without, so a refusal is only logged.
func protectProcess(log *slog.Logger) {
	var refused []error
	try := func(what string, err error) {
		if err != nil {
			refused = append(refused, fmt.Errorf("%s: %w", what, err))
		}
	}
	// Reclaim must not make the agent wait for writeback to its own devices. The
	// flag is each thread's own, and new threads inherit it.
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno != 0 {
		try("PR_SET_IO_FLUSHER", errno)
	}
	try("lowering the OOM score", os.WriteFile("/proc/self/oom_score_adj", []byte("-999"), 0))

	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil || limit.Max < openFiles {
		try("raising the limit on open files", syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: openFiles, Max: openFiles}))
	}
	if len(refused) > 0 {
		log.Info("going on without some protection against a shortage of memory or descriptors; it needs CAP_SYS_RESOURCE", "refused", errors.Join(refused...))
	}
}
