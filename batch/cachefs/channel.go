package cachefs

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

const (
	// slotSize is the least into which the kernel will put a request.
	slotSize = 8 << 10
	slots    = 1024
	// maxRead is the kernel's limit, where no other is agreed.
	maxRead = 128 << 10

	fuseLookup    = 1
	fuseRead      = 15
	fuseReadDir   = 28
	fuseInterrupt = 36
)

// A channel carries a mount's requests to go-fuse. The kernel hands each out only
// once, so it is read straight into a slot of shared memory and stays there until it
// is answered. A slot is free if it begins with four zeros, where a request has its length.
type channel struct {
	device *os.File
	// memory is a mapping of file.
	file   *os.File
	memory []byte
	server *fuse.ProtocolServer
	// prepare waits until a read of a file or a folder can be answered.
	prepare func(*fuse.ReadIn) fuse.Status

	// room has a token for each slot in use.
	room chan struct{}
	mu   sync.Mutex
	// free is a stack, so that few slots are ever touched.
	free []int
}

func newProtocolServer(f fuse.RawFileSystem, log *slog.Logger) *fuse.ProtocolServer {
	return fuse.NewProtocolServer(f, &fuse.MountOptions{
		// Nothing is written, and a larger figure would call for larger slots.
		MaxWrite: diskUnit, DisabledCapabilities: fuse.CAP_MAX_PAGES | fuse.CAP_PASSTHROUGH,
		// Read-ahead that waits for home must leave room for reads that need not.
		MaxBackground:      slots / 2,
		DisableReadDirPlus: true, ExplicitDataCacheControl: true,
		Logger: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	})
}

func (c *channel) slot(i int) []byte { return c.memory[i*slotSize : (i+1)*slotSize] }

// run answers the requests that were left in the slots, and then new ones, until ctx
// ends or the kernel has let go of the mount. It calls stop before it waits for its answers.
func (c *channel) run(ctx context.Context, stop func()) {
	var answering sync.WaitGroup
	defer answering.Wait()
	defer stop()
	context.AfterFunc(ctx, func() { _ = c.device.Close() })

	c.room = make(chan struct{}, slots)
	var left []int
	for i := slots - 1; i >= 0; i-- {
		if c.holdsRequest(i) {
			left = append(left, i)
			c.room <- struct{}{}
		} else {
			c.free = append(c.free, i)
		}
	}
	for _, i := range left {
		answering.Go(func() { c.answer(ctx, i) })
	}
	for {
		select {
		case c.room <- struct{}{}:
		case <-ctx.Done():
			return
		}
		i := c.take()
		// The kernel fails a request if it has to fault a page in for a dying process.
		c.slot(i)[0] = 0
		switch _, err := c.device.Read(c.slot(i)); {
		case err == nil:
			answering.Go(func() { c.answer(ctx, i) })
		case errors.Is(err, unix.ENOENT), errors.Is(err, unix.EIO), errors.Is(err, unix.ENOMEM):
			c.release(i)
		default:
			return
		}
	}
}

// holdsRequest reads the file, since a look into the mapping would fill its holes.
func (c *channel) holdsRequest(i int) bool {
	var length [4]byte
	_, _ = c.file.ReadAt(length[:], int64(i*slotSize)) // It is memory, of a size that is fixed.
	return length != [4]byte{}
}

func (c *channel) take() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := c.free[len(c.free)-1]
	c.free = c.free[:len(c.free)-1]
	return i
}

func (c *channel) release(i int) {
	clear(c.slot(i)[:4])
	c.mu.Lock()
	c.free = append(c.free, i)
	c.mu.Unlock()
	<-c.room
}

func (c *channel) answer(ctx context.Context, i int) {
	slot := c.slot(i)
	reply := c.handle(slices.Clone(slot[:min(binary.NativeEndian.Uint32(slot), slotSize)]))
	defer reply.Release()
	if ctx.Err() != nil {
		return
	}
	// The kernel refuses an answer that it already has, or no longer wants.
	if reply != nil && len(reply.Bytes) > 0 {
		if _, err := c.device.Write(reply.Bytes); err != nil && ctx.Err() != nil {
			return
		}
	}
	c.release(i)
}

// handle holds no large buffer while a request waits, as thousands may while home is away.
func (c *channel) handle(request []byte) *buffer.Buffer {
	var in fuse.ReadIn
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&in)), unsafe.Sizeof(in)), request)
	size, status := maxRead, fuse.OK
	switch in.Opcode {
	case fuseInterrupt:
		return nil // See whileAlive.
	case fuseLookup:
		size = 0
	case fuseRead, fuseReadDir:
		size, status = int(in.Size), c.prepare(&in)
	}
	reply, n := buffer.Get(size+diskUnit), 0
	if status.Ok() {
		n, status = c.server.HandleRequest([][]byte{request}, [][]byte{reply.Bytes})
	}
	if !status.Ok() {
		n, _ = binary.Encode(reply.Bytes, binary.NativeEndian, fuse.OutHeader{Length: 16, Status: -int32(status), Unique: in.Unique})
	}
	reply.Bytes = reply.Bytes[:n]
	return reply
}
