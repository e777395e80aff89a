package frontend

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/sluice-storage/sluice/dataplane/keeper"
)

// A helper is this program, started again to take one step that may wait for
// the device's own I/O. It prints one line when it has succeeded.
type helper struct {
	cmd    *exec.Cmd
	input  io.Closer
	stderr bytes.Buffer
}

// startHelper returns once the helper has printed its line. If ctx ends first
// the helper is killed, and not waited for.
func startHelper(ctx context.Context, files []*os.File, args ...string) (*helper, string, error) {
	h := &helper{cmd: &exec.Cmd{Path: "/proc/self/exe", Args: append([]string{helperName}, args...), ExtraFiles: files, Dir: "/"}}
	h.cmd.Stderr = &h.stderr
	output, err := h.cmd.StdoutPipe()
	if err == nil {
		h.input, err = h.cmd.StdinPipe()
	}
	if err == nil {
		err = h.cmd.Start()
	}
	if err != nil {
		return nil, "", fmt.Errorf("cannot start a helper process: %w", err)
	}
	printed := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(output).ReadString('\n') // if there is none, finish says why
		printed <- strings.TrimSpace(line)
	}()
	var line string
	select {
	case line = <-printed:
	case <-ctx.Done():
		_ = h.cmd.Process.Kill()
		go func() { _ = h.finish() }()
		return nil, "", context.Cause(ctx)
	}
	if line != "" {
		return h, line, nil
	}
	if err = h.finish(); err == nil {
		err = errors.New("the helper process ended without a word")
	}
	return nil, "", err
}

// finish tells the helper to end, and waits until it has.
func (h *helper) finish() error {
	_ = h.input.Close()
	err := h.cmd.Wait()
	switch {
	case err == nil:
		return nil
	case h.cmd.ProcessState != nil && h.cmd.ProcessState.ExitCode() == exitInUse:
		return ErrInUse
	case h.stderr.Len() > 0:
		return errors.New(strings.TrimSpace(h.stderr.String()))
	default:
		return fmt.Errorf("the helper process failed: %w", err)
	}
}

// attachLoop puts a loop device over mount, and sends it down chain to the anchor.
func attachLoop(ctx context.Context, config Config, size int64, mount, chain *os.File) (number uint32, err error) {
	h, line, err := startHelper(ctx, []*os.File{mount, chain},
		verbAttach, label(config.Name), strconv.FormatInt(size, 10), strconv.FormatBool(config.ReadOnly))
	if err == nil {
		err = h.finish()
	}
	if err == nil {
		_, err = fmt.Sscan(line, &number)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot set up a loop device for %s: %w", config.Name, err)
	}
	return number, nil
}

// helpWith starts a helper on the loop device. The helper finds it in the
// anchor, since its path may be another device's by then.
func (d *Device) helpWith(ctx context.Context, args ...string) (*helper, error) {
	copies, err := d.copyAnchor()
	if err != nil {
		return nil, err
	}
	anchor := os.NewFile(uintptr(copies[0]), "anchor")
	defer func() { _ = anchor.Close() }()
	h, _, err := startHelper(ctx, []*os.File{anchor}, args...)
	return h, err
}

func (d *Device) copyAnchor() (keeper.Files, error) {
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	if d.isStopped() {
		return nil, ErrStopped
	}
	return d.files[anchorFile : anchorFile+1].Dup()
}

// Sync writes back what the kernel caches for the device, and flushes it. No
// user's close does that, since it is never the last.
func (d *Device) Sync(ctx context.Context) error {
	h, err := d.helpWith(ctx, verbSync)
	if err == nil {
		err = h.finish()
	}
	if err != nil {
		return fmt.Errorf("cannot flush %s: %w", d.path, err)
	}
	return nil
}

// Claim keeps the device from being mounted until release is called, or this
// process dies. At both ends it empties the kernel's cache, which knows nothing
// of Write and Zero. It fails with ErrInUse if it is mounted.
func (d *Device) Claim(ctx context.Context) (release func(), err error) {
	h, err := d.helpWith(ctx, verbClaim)
	if err != nil {
		return nil, fmt.Errorf("cannot claim %s: %w", d.path, err)
	}
	return func() {
		if err := h.finish(); err != nil {
			d.log.Warn("the kernel may still cache what the device held before it was claimed", "error", err)
		}
	}, nil
}
