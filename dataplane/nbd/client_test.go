package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/unixsocket"
)

// The frontend's tests run qemu, libnbd and fio against this server. These send what no such client would.

const (
	mib     = 1 << 20
	timeout = 2 * time.Minute
)

var quiet = slog.New(slog.DiscardHandler)

// A memoryDisk notes each call that breaks Disk's contract.
type memoryDisk struct {
	// before, if set, runs first in each read and write, and may fail it.
	before func(offset int64) error

	mu               sync.Mutex
	bytes            []byte
	mounted, claimed bool
	unflushed        int
	abuses           []string
}

func newDisk(size int) *memoryDisk { return &memoryDisk{bytes: make([]byte, size)} }

func (d *memoryDisk) locked(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

func (d *memoryDisk) use(offset, length, limit int64, writes bool, f func([]byte)) error {
	if d.before != nil {
		if err := d.before(offset); err != nil {
			return err
		}
	}
	d.locked(func() {
		if offset < 0 || length <= 0 || length > limit || offset+length > d.Size() || (offset|length)%block.SectorSize != 0 || writes && !d.claimed {
			d.abuses = append(d.abuses, fmt.Sprintf("%d bytes at %d, claimed: %v", length, offset, d.claimed))
			return
		}
		if f(d.bytes[offset : offset+length]); writes {
			d.unflushed++
		}
	})
	return nil
}

func (d *memoryDisk) Size() int64 { return int64(len(d.bytes)) }

func (d *memoryDisk) Read(offset, length int64) (*buffer.Buffer, error) {
	data := buffer.Get(int(length))
	return data, d.use(offset, length, block.MaxTransfer, false, func(b []byte) { copy(data.Bytes, b) })
}

func (d *memoryDisk) Write(offset int64, data []byte) error {
	return d.use(offset, int64(len(data)), block.MaxTransfer, true, func(b []byte) { copy(b, data) })
}

func (d *memoryDisk) Zero(offset, length int64) error {
	return d.use(offset, length, d.Size(), true, func(b []byte) { clear(b) })
}

func (d *memoryDisk) Flush() error {
	d.locked(func() { d.unflushed = 0 })
	return nil
}

func (*memoryDisk) ReadOnly() bool { return false }

func (d *memoryDisk) Mounted() (mounted bool) {
	d.locked(func() { mounted = d.mounted })
	return mounted
}

func (d *memoryDisk) Claim(context.Context) (release func(), err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.mounted || d.claimed {
		return nil, errors.New("in use")
	}
	d.claimed = true
	return func() { d.locked(func() { d.claimed = false }) }, nil
}

func (d *memoryDisk) isClaimed() (claimed bool) {
	d.locked(func() { claimed = d.claimed })
	return claimed
}

func (d *memoryDisk) checkContract(t *testing.T) {
	d.locked(func() {
		for _, abuse := range d.abuses {
			t.Error("the disk was asked for", abuse)
		}
	})
}

func listen(t *testing.T, disk *memoryDisk) (*Server, string) {
	path := filepath.Join(t.TempDir(), "volume.sock")
	server, err := Listen(path, disk, quiet)
	check(t, err)
	t.Cleanup(func() {
		check(t, server.Close())
		disk.checkContract(t)
	})
	return server, path
}

type client struct {
	t    *testing.T
	conn net.Conn
}

func dial(t *testing.T, path string) *client {
	t.Helper()
	conn, err := unixsocket.Dial("unix", path)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(timeout)))
	return &client{t, conn}
}

// greet returns a client that is ready to send options.
func greet(t *testing.T, path string) *client {
	t.Helper()
	c := dial(t, path)
	if greeting := c.take(18); string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
		t.Fatalf("the greeting is %q", greeting)
	}
	c.send(clientFlags)
	return c
}

// connect returns a client that is ready to send requests, and the export's flags.
func connect(t *testing.T, path string) (*client, uint16) {
	t.Helper()
	c := greet(t, path)
	c.send(optionBytes(optionExportName, ""))
	return c, wire.Uint16(c.take(10)[8:])
}

var clientFlags = []byte{0, 0, 0, handshakeFixedNewstyle | handshakeNoZeroes}

func optionBytes(opt option, data string) []byte {
	return append(wire.AppendUint32(wire.AppendUint32([]byte("IHAVEOPT"), uint32(opt)), uint32(len(data))), data...)
}

// bytes spells a request. A write carries the low byte of its cookie, repeated.
func (r request) bytes() []byte {
	b := wire.AppendUint16(wire.AppendUint16(wire.AppendUint32(nil, requestMagic), r.flags), uint16(r.command))
	b = wire.AppendUint32(wire.AppendUint64(wire.AppendUint64(b, r.cookie), r.offset), r.length)
	if r.command == commandWrite {
		b = append(b, bytes.Repeat([]byte{byte(r.cookie)}, int(r.length))...)
	}
	return b
}

func (c *client) send(b []byte) {
	c.t.Helper()
	_, err := c.conn.Write(b)
	check(c.t, err)
}

func (c *client) take(n int) []byte {
	c.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(c.conn, b)
	check(c.t, err)
	return b
}

// ask sends a request, and returns a read's data.
func (c *client) ask(r request, want status) []byte {
	c.t.Helper()
	c.send(r.bytes())
	if got := c.take(replySize); !bytes.Equal(got, replyHeader(r, want)) {
		c.t.Fatalf("%+v got the reply %x, want status %d", r, got, want)
	}
	if r.command == commandRead && want == statusOK {
		return c.take(int(r.length))
	}
	return nil
}

// awaitHangUp returns how many bytes came first.
func (c *client) awaitHangUp() int64 {
	c.t.Helper()
	n, err := io.Copy(io.Discard, c.conn)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		c.t.Fatal("the server did not hang up")
	}
	return n
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
