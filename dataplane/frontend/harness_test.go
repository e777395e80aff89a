package frontend

import (
	"bufio"
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// These tests need root, FUSE and loop devices. The test process does no I/O
// on a device that it serves: programs that it starts do.

const (
	mib = 1 << 20

	roleVariable = "SLUICE_TEST_ROLE"
	timeout      = 2 * time.Minute
)

var (
	quiet = slog.New(slog.DiscardHandler)
	small = geometry{slots: 512, ring: 4 * mib}
)

// A process is a program that a test has started.
type process struct {
	cmd   *exec.Cmd
	log   string
	ended chan struct{}
	err   error
}

func start(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	check(t, err)
	defer func() { _ = log.Close() }()
	if cmd.Stderr = log; cmd.Stdout == nil {
		cmd.Stdout = log
	}
	check(t, cmd.Start())
	p := &process{cmd: cmd, log: log.Name(), ended: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	return p
}

func (p *process) output() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

func (p *process) hasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

func (p *process) wait(t testing.TB) error {
	t.Helper()
	select {
	case <-p.ended:
	case <-time.After(timeout):
		t.Fatalf("%v (pid %d) does not end:\n%s", p.cmd.Args, p.cmd.Process.Pid, p.output())
	}
	return p.err
}

func (p *process) succeeds(t testing.TB) string {
	t.Helper()
	if err := p.wait(t); err != nil {
		t.Fatalf("%v: %v\n%s", p.cmd.Args, err, p.output())
	}
	return p.output()
}

func (p *process) fails(t testing.TB, saying string) {
	t.Helper()
	if err := p.wait(t); err == nil || !strings.Contains(p.output(), saying) {
		t.Fatalf("%v should fail with %q, but ended with %v:\n%s", p.cmd.Args, saying, err, p.output())
	}
}

func (p *process) kill(t testing.TB) {
	t.Helper()
	_ = p.cmd.Process.Kill()
	_ = p.wait(t)
}

func background(t testing.TB, name string, args ...string) *process {
	t.Helper()
	return start(t, exec.Command(name, args...))
}

func run(t testing.TB, name string, args ...string) string {
	t.Helper()
	return background(t, name, args...).succeeds(t)
}

// qemuIO runs commands on a device, a file or an export, past the cache.
func qemuIO(t testing.TB, target string, commands ...string) *process {
	t.Helper()
	args := []string{"-f", "raw", "-t", "none", "-d", "unmap", target}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	return background(t, "qemu-io", args...)
}

// writeBlock writes 4 KiB of one value with direct I/O, and does not flush.
func writeBlock(t testing.TB, device string, index int, value byte) *process {
	t.Helper()
	cmd := exec.Command("dd", "of="+device, "bs=4096", "seek="+strconv.Itoa(index), "iflag=fullblock", "oflag=direct", "conv=notrunc,nocreat")
	cmd.Stdin = bytes.NewReader(bytes.Repeat([]byte{value}, 4096))
	return start(t, cmd)
}

func readBlock(t testing.TB, device string) *process {
	t.Helper()
	return background(t, "dd", "if="+device, "of=/dev/null", "bs=4096", "count=1", "iflag=direct")
}

// A node is a keeper and an agent, each in a process of its own.
type node struct {
	dir           string
	keeper, agent *process
	device        string
	backing       string
}

func newNode(t testing.TB, size int64) *node {
	t.Helper()
	n := &node{dir: t.TempDir()}
	run(t, "truncate", "-s", strconv.FormatInt(size, 10), n.image())
	return n
}

func startNode(t testing.TB, size int64) *node {
	t.Helper()
	n := newNode(t, size)
	n.startKeeper(t)
	n.startAgent(t, 0)
	return n
}

func (n *node) image() string  { return filepath.Join(n.dir, "image") }
func (n *node) export() string { return "nbd+unix:///?socket=" + filepath.Join(n.dir, "nbd.sock") }

func (n *node) command(role string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", n.dir)
	cmd.Env = append(os.Environ(), roleVariable+"="+role)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (n *node) startKeeper(t testing.TB) {
	t.Helper()
	n.keeper = start(t, n.command("keeper"))
	eventually(t, "the keeper listens", func() bool { return strings.Contains(n.keeper.output(), "listening") })
}

func (n *node) startAgent(t testing.TB, unshare uintptr) {
	t.Helper()
	output, input, err := os.Pipe()
	check(t, err)
	defer func() { _ = output.Close() }()
	cmd := n.command("agent")
	cmd.Stdout, cmd.SysProcAttr.Unshareflags = input, unshare
	n.agent = start(t, cmd)
	check(t, input.Close())
	line, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		t.Fatalf("the agent did not start: %v\n%s", err, n.agent.output())
	}
	n.device = strings.TrimSpace(line)
	n.backing = incarnation(n.device)
}

func (n *node) restartAgent(t testing.TB) {
	t.Helper()
	before := n.backing
	_ = n.agent.cmd.Process.Kill() // the next one must wait for its end by itself
	if n.startAgent(t, 0); n.backing != before {
		t.Fatalf("the agent made a new device:\n%s", n.agent.output())
	}
}

// incarnation tells one use of a loop device from the next. It is empty while the device is free.
func incarnation(device string) string {
	sys := filepath.Join("/sys/block", filepath.Base(device))
	if _, err := os.Stat(sys + "/loop/backing_file"); err != nil {
		return ""
	}
	sequence, _ := os.ReadFile(sys + "/diskseq")
	return device + "@" + string(sequence)
}

func awaitGone(t testing.TB, device, was string) {
	t.Helper()
	eventually(t, device+" has cleared itself", func() bool { return incarnation(device) != was })
}

func mount(t testing.TB, device string) string {
	t.Helper()
	dir := t.TempDir()
	run(t, "mount", device, dir)
	t.Cleanup(func() { _ = exec.Command("umount", "--lazy", dir).Run() })
	return dir
}

// newDevice makes a device that this process serves.
func newDevice(t testing.TB, size int64, g geometry, engine block.Device) *Device {
	t.Helper()
	d, err := create(t.Context(), Config{Name: t.Name(), Log: quiet}, size, g)
	check(t, err)
	t.Cleanup(d.Unmap)
	if engine != nil {
		d.Serve(engine)
	}
	return d
}

// succeed stops d as a kill would, and returns its successor, which is not yet serving.
func succeed(t testing.TB, d *Device) *Device {
	t.Helper()
	files, err := d.Files().Dup()
	check(t, err)
	defer files.Close()
	d.Close()
	next, err := Resume(t.Context(), Config{Name: t.Name(), Log: quiet}, files)
	check(t, err)
	t.Cleanup(next.Unmap)
	return next
}

// leaving returns an engine that leaves some kinds of request to the test, and
// finishes the others. udev may read any new device.
func leaving(ops ...block.Op) *manualEngine {
	return &manualEngine{inSubmit: func(r *block.Request) bool {
		if !slices.Contains(ops, r.Op) {
			finish(r)
			return false
		}
		return true
	}}
}

// await returns the engine's requests once there are n.
func (e *manualEngine) await(t testing.TB, n int) (requests []*block.Request) {
	t.Helper()
	eventually(t, fmt.Sprintf("the engine has %d requests", n), func() bool {
		requests, _ = e.seen()
		return len(requests) >= n
	})
	return requests
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openImage(t testing.TB, n *node) *os.File {
	t.Helper()
	image, err := os.OpenFile(n.image(), os.O_RDWR, 0)
	check(t, err)
	t.Cleanup(func() { _ = image.Close() })
	return image
}
