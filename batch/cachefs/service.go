package cachefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

const (
	// DefaultPeerTimeout outlasts a restart of a peer's agent.
	DefaultPeerTimeout = 10 * time.Second
	protocol           = "sluice-cache/1"

	blockMemory   = 32 << 20
	listingMemory = 64 << 20
)

// errClosed leaves a request unanswered, for the next process.
var errClosed = errors.New("the cache service is stopping")

// Config sets up a Service.
type Config struct {
	Node string
	dataplane.Loan
	// Admits, if set, says whether another node may have the cache with an ID.
	Admits func(ctx context.Context, node, id string) bool
	// PeerTimeout is how long a peer may be silent before others take its blocks.
	PeerTimeout time.Duration
	Log         *slog.Logger
}

// pause is the time between attempts at an item.
func (c *Config) pause() time.Duration { return c.PeerTimeout / 20 }

// within scales down a size of memory, so that all together are a sixth of the agent's limit.
func (c *Config) within(size int64) int64 {
	const roomy = 2 << 30
	if c.MemoryLimit == 0 || c.MemoryLimit >= roomy {
		return size
	}
	return size * c.MemoryLimit / roomy
}

// Service is one node's caches and their mounts, as a dataplane.Extension. It is safe for concurrent use.
type Service struct {
	Config
	running          context.Context
	stop             context.CancelCauseFunc
	transport        *http.Transport
	handler          http.Handler
	blocks, listings *memory
	// tableRoom is what is left of maxTables.
	tableRoom atomic.Int64

	caches lockedmap.Map[string, *cache]
	// mounts is by target.
	mounts lockedmap.Map[string, *mount]
}

// Start goes on serving the mounts that the keeper holds. Their reads wait for Set.
func Start(config Config) *Service {
	s := &Service{
		Config: config, blocks: newMemory(config.within(blockMemory)), listings: newMemory(config.within(listingMemory)),
		transport: &http.Transport{
			DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
				return config.Credentials.Expecting(ctx.Value(peerKey{}).(string)).DialProtocol(ctx, address, protocol)
			},
			MaxIdleConnsPerHost: 2 * maxReadAhead, IdleConnTimeout: time.Minute, DisableCompression: true,
		},
	}
	s.running, s.stop = context.WithCancelCause(context.Background())
	s.handler = s.routes()
	s.tableRoom.Store(config.within(maxTables))
	s.resumeMounts()
	return s
}

// Close leaves the mounts with the keeper, where their requests wait for the next Start.
func (s *Service) Close() {
	s.stop(errClosed)
	for _, m := range s.mounts.Values() {
		m.halt()
	}
	s.transport.CloseIdleConnections()
}

func (s *Service) ensure(id string) *cache {
	return s.caches.Ensure(id, func() *cache { return s.newCache(id) })
}

// known returns a cache that has been set, or nil.
func (s *Service) known(id string) *cache {
	if c := s.caches.Get(id); c != nil {
		select {
		case <-c.described:
			return c
		default:
		}
	}
	return nil
}

// Set makes a cache known, or brings it up to date. An ID is never used for another cache, and is
// spelled like a volume's name. If its backend fails, the cache works and keeps nothing here.
func (s *Service) Set(id string, spec Spec) error {
	if err := folder.CheckName(id); err != nil {
		return err
	}
	path := strings.TrimSuffix(spec.Path, "/")
	if spec.Path != "" && (path == "." || !fs.ValidPath(path)) {
		return fmt.Errorf("%.300q cannot be a cache's path: it must be relative, with no . or .. or // in it", spec.Path)
	}
	spec.Path = path
	at, noDisk := s.makeShare(id, spec.Backend)
	return errors.Join(noDisk, s.ensure(id).set(spec, at), s.removeShares(id, spec.Backend))
}

// Remove removes a cache's files. Mounts that are left fail their reads.
func (s *Service) Remove(id string) error {
	if err := folder.CheckName(id); err != nil {
		return err
	}
	if c := s.caches.Delete(id); c != nil {
		c.remove()
	}
	return s.removeShares(id, "")
}

// IDs lists the caches that have been set, or have files or a mount here.
func (s *Service) IDs() ([]string, error) {
	ids, err := s.storedIDs()
	for _, c := range s.caches.Values() {
		ids = append(ids, c.id)
	}
	slices.Sort(ids)
	return slices.Compact(ids), err
}

// Bytes counts since this process came to know the cache.
func (s *Service) Bytes(id string) Bytes {
	c := s.known(id)
	if c == nil {
		return Bytes{}
	}
	return Bytes{c.fromHome.Load(), c.fromPeers.Load(), c.fromLocal.Load()}
}
