package cache

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-storage/sluice/dataplane/keeper"
)

const (
	// Patience outlasts a restart of a peer's agent.
	Patience = 10 * time.Second

	blockMemory   = 32 << 20
	listingMemory = 64 << 20
)

// errClosed leaves a request unanswered, for the next process.
var errClosed = errors.New("the cache service is stopping")

// Config sets up a Service.
type Config struct {
	Node   string
	Keeper *keeper.Client
	// Dial returns a connection that reaches another node's ServePeer.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// Patience is how long a peer may be silent before others take its blocks.
	Patience time.Duration
	Log      *slog.Logger
}

// pause is the time between attempts at an item.
func (c *Config) pause() time.Duration { return c.Patience / 20 }

// Service is one node's caches and their mounts. It is safe for concurrent use.
type Service struct {
	Config
	running          context.Context
	stop             context.CancelCauseFunc
	transport        *http.Transport
	handler          http.Handler
	blocks, listings *memory
	// tableRoom is what is left of maxTables.
	tableRoom atomic.Int64

	registry sync.Mutex
	caches   map[string]*cache
	// mounts is by target.
	mounts map[string]*mount
}

// Start goes on serving the mounts that the keeper holds. Their reads wait for Set.
func Start(config Config) *Service {
	s := &Service{
		Config: config, blocks: newMemory(blockMemory), listings: newMemory(listingMemory),
		caches: map[string]*cache{}, mounts: map[string]*mount{},
		transport: &http.Transport{
			DialContext:         func(ctx context.Context, _, address string) (net.Conn, error) { return config.Dial(ctx, address) },
			MaxIdleConnsPerHost: 2 * maxReadAhead, IdleConnTimeout: time.Minute, DisableCompression: true,
		},
	}
	s.running, s.stop = context.WithCancelCause(context.Background())
	s.handler = s.routes()
	s.tableRoom.Store(maxTables)
	s.resumeMounts()
	return s
}

// Close leaves the mounts with the keeper, where their requests wait for the next Start.
func (s *Service) Close() {
	s.stop(errClosed)
	s.registry.Lock()
	mounts := slices.Collect(maps.Values(s.mounts))
	s.registry.Unlock()
	for _, m := range mounts {
		m.halt()
	}
	s.transport.CloseIdleConnections()
}

func (s *Service) ensure(id string) *cache {
	s.registry.Lock()
	defer s.registry.Unlock()
	if s.caches[id] == nil {
		s.caches[id] = s.newCache(id)
	}
	return s.caches[id]
}

// known returns a cache that has been set, or nil.
func (s *Service) known(id string) *cache {
	s.registry.Lock()
	defer s.registry.Unlock()
	if c := s.caches[id]; c != nil {
		select {
		case <-c.described:
			return c
		default:
		}
	}
	return nil
}

// Set describes a cache. An error is about the disk, without which it still works.
func (s *Service) Set(id string, spec Spec) error { return s.ensure(id).set(spec) }

// Remove fails a cache's reads, and returns once its folder may be removed.
func (s *Service) Remove(id string) {
	s.registry.Lock()
	c := s.caches[id]
	delete(s.caches, id)
	s.registry.Unlock()
	if c != nil {
		c.remove()
	}
}

// IDs lists the caches that have been set, or have a mount that waits for that.
func (s *Service) IDs() []string {
	s.registry.Lock()
	defer s.registry.Unlock()
	return slices.Collect(maps.Keys(s.caches))
}

// Bytes is a cache's count so far.
func (s *Service) Bytes(id string) Bytes {
	c := s.known(id)
	if c == nil {
		return Bytes{}
	}
	return Bytes{c.fromHome.Load(), c.fromPeers.Load(), c.fromLocal.Load()}
}
