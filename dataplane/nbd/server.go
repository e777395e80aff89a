// Package nbd exports one disk on a Unix socket, in the fixed newstyle of the
// Network Block Device protocol, with simple replies. The export has the empty name.
// It touches only that socket, and the Disk that it is given.
//
// A client of a disk that is read-only or mounted gets a read-only export. Any
// other claims the disk with its first write, and keeps it from being mounted
// until it disconnects. If a mount came first, its writes are refused.
package nbd

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/unixsocket"
)

// maxSessions bounds, with sessionBudget, the memory of one export.
const maxSessions = 16

// Disk is what is exported. Its methods are called concurrently, with whole
// sectors that lie inside it. An error that is ENOSPC reaches the client as such.
type Disk interface {
	Size() int64
	ReadOnly() bool
	// Read and Write carry at most block.MaxTransfer bytes.
	Read(offset, length int64) (*buffer.Buffer, error)
	Write(offset int64, data []byte) error
	Zero(offset, length int64) error
	// Flush makes every write that has returned durable.
	Flush() error
	// Mounted reports whether a filesystem on the disk is mounted.
	Mounted() bool
	// Claim fails if the disk is mounted, and otherwise keeps it from being
	// mounted until release is called. There is one claim at a time.
	Claim(ctx context.Context) (release func(), err error)
}

// A Server is one export.
type Server struct {
	listener *unixsocket.Listener
	cancel   context.CancelFunc
}

// Listen starts to serve disk at path, replacing any socket there.
func Listen(path string, disk Disk, log *slog.Logger) (*Server, error) {
	listener, err := unixsocket.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{listener: listener, cancel: cancel}
	go s.accept(ctx, &export{disk: disk, log: log.With("socket", path)})
	return s, nil
}

// Close removes the socket and cuts all clients off. Requests that the disk
// already has end in their own time.
func (s *Server) Close() error {
	s.cancel()
	if err := s.listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

func (s *Server) accept(ctx context.Context, e *export) {
	sessions := semaphore.NewWeighted(maxSessions)
	for {
		conn, err := s.listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			e.log.Warn("cannot accept an NBD client", "error", err)
			time.Sleep(time.Second)
		case !sessions.TryAcquire(1):
			e.log.Warn("turned an NBD client away, as too many are connected", "limit", maxSessions)
			_ = conn.Close()
		default:
			go func() {
				defer sessions.Release(1)
				if err := e.serve(ctx, conn); err != nil && !errors.Is(err, io.EOF) && ctx.Err() == nil {
					e.log.Warn("dropped an NBD client", "error", err)
				}
			}()
		}
	}
}

// An export is what a server's sessions share.
type export struct {
	disk Disk
	log  *slog.Logger

	mu sync.Mutex
	// writers counts the sessions that share the claim.
	writers int
	release func()
}

func (e *export) addWriter(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.writers == 0 {
		release, err := e.disk.Claim(ctx)
		if err != nil {
			return err
		}
		e.release = release
	}
	e.writers++
	return nil
}

func (e *export) removeWriter() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.writers--; e.writers == 0 {
		e.release()
	}
}
