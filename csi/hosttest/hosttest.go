// Package hosttest gives tests real loop devices, mounts and cgroups, and takes
// them away afterwards. It needs root.
package hosttest

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/csi/cgroup"
	"github.com/sluice-storage/sluice/csi/device"
)

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition.
func Eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting until", what)
		}
	}
}

// Run returns a program's output.
func Run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v: %s", program, args, err, out)
	}
	return strings.TrimSpace(string(out))
}

// Folder returns a folder whose mounts are shared, as the kubelet's are. Its path
// is short enough for sockets. What is mounted in it goes with it.
func Folder(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "csi")
	Must(t, err)
	Must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
	t.Cleanup(func() {
		Must(t, unix.Unmount(dir, unix.MNT_DETACH))
		Must(t, os.Remove(dir))
	})
	Must(t, unix.Mount("", dir, "", unix.MS_SHARED, ""))
	return dir
}

// Image returns an empty sparse file that is large enough for xfs.
func Image(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "image")
	Must(t, os.WriteFile(path, nil, 0o600))
	Must(t, os.Truncate(path, ImageSize))
	return path
}

// ImageSize is in bytes.
const ImageSize = 320 << 20

// Loop returns a new block device over a file.
func Loop(t *testing.T, image string, options ...string) string {
	t.Helper()
	path := Run(t, "losetup", append(options, "--find", "--show", image)...)
	t.Cleanup(func() { Run(t, "losetup", "--detach", path) })
	return path
}

// Number is device.At.
func Number(t *testing.T, path string) device.Number {
	t.Helper()
	number, err := device.At(path)
	Must(t, err)
	return number
}

// Cgroups is a part of the machine's block I/O hierarchy.
type Cgroups struct {
	// Root stands for a node's /sys/fs/cgroup.
	Root    string
	top     string
	unified bool
}

// NewCgroups uses whichever version the machine has.
func NewCgroups(t *testing.T) Cgroups {
	t.Helper()
	c := Cgroups{unified: cgroup.Open("/sys/fs/cgroup").Unified}
	parent := "/sys/fs/cgroup/blkio"
	if c.unified {
		parent = "/sys/fs/cgroup"
		Must(t, os.WriteFile(parent+"/cgroup.subtree_control", []byte("+io"), 0))
	}
	var err error
	c.top, err = os.MkdirTemp(parent, "csi-test")
	Must(t, err)
	t.Cleanup(func() {
		for _, dir := range slices.Backward(cgroup.Subtree(c.top)) {
			Eventually(t, dir+" is removed", func() bool { return os.Remove(dir) == nil })
		}
	})
	if c.unified {
		c.Root = c.top
		Must(t, os.WriteFile(c.top+"/cgroup.subtree_control", []byte("+io"), 0))
	} else {
		c.Root = t.TempDir()
		Must(t, os.Symlink(c.top, filepath.Join(c.Root, "blkio")))
	}
	return c
}

// Container makes a container's cgroup, and its pod's if need be.
func (c Cgroups) Container(t *testing.T, pod, name string) string {
	t.Helper()
	dir := filepath.Join(c.top, "pod"+pod, name)
	Must(t, os.MkdirAll(dir, 0o755))
	return dir
}

// WriteLimit returns the bytes a second that a container may write to a device, or zero.
func (c Cgroups) WriteLimit(t *testing.T, container string, number device.Number) int64 {
	t.Helper()
	path := filepath.Join(container, "blkio.throttle.write_bps_device")
	if c.unified {
		path = filepath.Join(filepath.Dir(container), "io.max")
	}
	text, err := os.ReadFile(path)
	Must(t, err)
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); fields[0] == number.String() {
			for _, field := range fields[1:] {
				if limit, err := strconv.ParseInt(strings.TrimPrefix(field, "wbps="), 10, 64); err == nil {
					return limit
				}
			}
		}
	}
	return 0
}

// Process is an idle process in a cgroup.
type Process struct {
	PID   int
	ended chan struct{}
}

// Start runs a shell script in a mount namespace of its own, and then idles in the cgroup.
func Start(t *testing.T, cgroup, script string, args ...string) Process {
	t.Helper()
	cmd := exec.Command("unshare", append([]string{"--mount", "--propagation", "slave", "sh", "-ec", script + "; echo; exec sleep 600", "sh"}, args...)...)
	cmd.Stderr = t.Output()
	out, err := cmd.StdoutPipe()
	Must(t, err)
	Must(t, cmd.Start())
	_, readErr := bufio.NewReader(out).ReadString('\n')
	p := Process{PID: cmd.Process.Pid, ended: make(chan struct{})}
	go func() { _ = cmd.Wait(); close(p.ended) }()
	t.Cleanup(func() { _ = cmd.Process.Kill(); <-p.ended })
	Must(t, readErr)
	if cgroup != "" {
		Must(t, os.WriteFile(filepath.Join(cgroup, "cgroup.procs"), []byte(strconv.Itoa(p.PID)), 0))
	}
	return p
}

// Ended says whether the process has.
func (p Process) Ended() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}
