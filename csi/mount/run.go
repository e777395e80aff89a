// Package mount makes, checks, mounts and unmounts the filesystems on volumes.
//
// The calling process serves those volumes. If it were killed while one of its
// threads waited for their I/O, that thread could never end. So whatever may
// touch a device runs in a child process, and the rest reads only the kernel's
// tables. That rules out k8s.io/mount-utils, which stats mount points in this
// process, and whose children would outlive it.
package mount

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
)

// run returns a program's output. It has no deadline: a child that waits for a
// device cannot be interrupted, and mkfs under a low ceiling is rightly slow.
func run(program string, args ...string) (string, error) {
	// The child must die with us, or an orphaned mkfs could run beside our
	// successor's. The signal is tied to the thread that starts the child.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	var stdout, stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Run(); err != nil {
		said := strings.Join(strings.Fields(stderr.String()+" "+stdout.String()), " ")
		return "", fmt.Errorf("%s: %w: %.600s", program, err, said)
	}
	return stdout.String(), nil
}
