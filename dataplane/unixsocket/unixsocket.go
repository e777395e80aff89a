// Package unixsocket makes and reaches private Unix sockets at paths of any
// length. The kernel takes at most 107 bytes in an address, so the folder is
// named through a descriptor.
package unixsocket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Listener removes its socket when it is closed.
type Listener struct {
	*net.UnixListener
	path  string
	inode fs.FileInfo
}

// Listen makes a socket that only its owner can reach, replacing whatever is
// at path. The network is "unix" or "unixpacket".
func Listen(network, path string) (*Listener, error) {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer func() { _ = folder.Close() }()

	// The socket's own name may be too long as well, so it is bound under a short one.
	temporary := fmt.Sprintf("/proc/self/fd/%d/.%s", folder.Fd(), rand.Text())
	config := net.ListenConfig{Control: makePrivate}
	bound, err := config.Listen(context.Background(), network, temporary)
	if err != nil {
		return nil, fmt.Errorf("cannot listen at %s: %w", path, err)
	}
	l := &Listener{UnixListener: bound.(*net.UnixListener), path: path}
	if l.inode, err = os.Lstat(temporary); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = bound.Close()
		return nil, fmt.Errorf("cannot listen at %s: %w", path, err)
	}
	l.SetUnlinkOnClose(false)
	return l, nil
}

// makePrivate sets the mode that bind gives to the socket's file.
func makePrivate(_, _ string, socket syscall.RawConn) error {
	var chmodErr error
	err := socket.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
	return errors.Join(err, chmodErr)
}

// Close stops listening. It leaves alone a socket that has replaced this one.
func (l *Listener) Close() error {
	var removeErr error
	if now, err := os.Lstat(l.path); err == nil && os.SameFile(now, l.inode) {
		removeErr = os.Remove(l.path)
	}
	return errors.Join(removeErr, l.UnixListener.Close())
}

// Dial connects to the socket at path.
func Dial(network, path string) (*net.UnixConn, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer func() { _ = unix.Close(fd) }()
	conn, err := net.DialUnix(network, nil, &net.UnixAddr{Net: network, Name: fmt.Sprintf("/proc/self/fd/%d", fd)})
	if err != nil {
		return nil, fmt.Errorf("cannot connect to %s: %w", path, err)
	}
	return conn, nil
}
