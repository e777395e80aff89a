package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A rig owns the files, processes and devices of one run.
type rig struct {
	ctx context.Context
	// top is the folder of the outermost rig.
	dir, top string
	undo     []func() error
}

func newRig(ctx context.Context, parent, prefix string) (*rig, error) {
	parent, err := filepath.Abs(parent)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return nil, err
	}
	r := &rig{ctx: ctx, dir: dir, top: dir}
	r.onClose(func() error { return os.RemoveAll(dir) })
	// PostgreSQL's user has to reach its folder.
	if err := os.Chmod(dir, 0o711); err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

// inner returns a rig that closes with this one, if not before.
func (r *rig) inner() (*rig, error) {
	inner, err := newRig(r.ctx, r.dir, "")
	if err == nil {
		inner.top = r.top
		r.onClose(inner.close)
	}
	return inner, err
}

func (r *rig) onClose(undo func() error) { r.undo = append(r.undo, undo) }

func (r *rig) close() (err error) {
	for _, undo := range slices.Backward(r.undo) {
		err = errors.Join(err, undo())
	}
	r.undo = nil
	return err
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

// file makes a sparse file.
func (r *rig) file(name string, size int64) (string, error) {
	path := r.path(name)
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return "", err
	}
	return path, os.Truncate(path, size)
}

// cgroup makes one in the hierarchy that has the block I/O controller.
func (r *rig) cgroup(name string) (string, error) {
	root := "/sys/fs/cgroup/blkio"
	if _, err := os.Stat(root); err != nil {
		root = "/sys/fs/cgroup"
	}
	path := filepath.Join(root, filepath.Base(r.dir)+"-"+name)
	if err := os.Mkdir(path, 0o755); err != nil {
		return "", err
	}
	r.onClose(func() error { return os.Remove(path) })
	return path, nil
}

func (r *rig) output(name string, args ...string) (string, error) {
	return output(r.ctx, name, args...)
}

// finish lets no interrupt end a command, which would leave it unknown what there is to undo.
func (r *rig) finish(name string, args ...string) (string, error) {
	return output(context.WithoutCancel(r.ctx), name, args...)
}

func (r *rig) mount(device, folder string) error {
	_, err := r.finish("mount", device, folder)
	if err == nil {
		r.undoWith("umount", folder)
	}
	return err
}

// undoWith runs a command when the rig closes, even after an interrupt.
func (r *rig) undoWith(name string, args ...string) {
	r.onClose(func() error {
		_, err := r.finish(name, args...)
		return err
	})
}

func output(ctx context.Context, name string, args ...string) (string, error) {
	var complaint bytes.Buffer
	command := exec.CommandContext(ctx, name, args...)
	command.Stderr = &complaint
	// Only ctx ends it, and then with its children.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	out, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", name, err, &complaint)
	}
	return strings.TrimSpace(string(out)), nil
}

// start runs a server until the rig closes and calls stop. An interrupt at the
// terminal does not reach it, so that all ends in order.
func (r *rig) start(server *exec.Cmd, stop func() error) error {
	server.Stderr = os.Stderr
	server.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := server.Start(); err != nil {
		return err
	}
	r.onClose(func() error { return errors.Join(stop(), server.Wait()) })
	return nil
}

func (r *rig) await(server string, ready func() bool) error {
	ctx, cancel := context.WithTimeout(r.ctx, time.Minute)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if ready() {
			return nil
		}
	}
	return fmt.Errorf("waiting for %s: %w", server, ctx.Err())
}
