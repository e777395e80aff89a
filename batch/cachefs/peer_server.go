package cachefs

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strconv"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// verdicts are the answers of a peer that works.
var verdicts = map[int]error{
	http.StatusOK:                 nil,
	http.StatusAccepted:           errPending,
	http.StatusForbidden:          objectstore.ErrDenied,
	http.StatusPreconditionFailed: objectstore.ErrCondition,
}

// peerKey has the node at the other end of a connection, in its context.
type peerKey struct{}

func (s *Service) routes() http.Handler {
	mux := http.NewServeMux()
	handle := func(pattern string, serve func(*cache, http.ResponseWriter, *http.Request)) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			// The shared certificate names no node.
			if node := r.Context().Value(peerKey{}).(string); node != "" && s.Admits != nil && !s.Admits(r.Context(), node, r.PathValue("cache")) {
				http.Error(w, "node "+node+" has no share of the cache, and no pod that mounts it", http.StatusUnauthorized)
			} else if c := s.known(r.PathValue("cache")); c != nil {
				serve(c, w, r)
			} else {
				http.Error(w, "this node does not know the cache", http.StatusNotFound)
			}
		})
	}
	handle("GET /{cache}/item", (*cache).serveItem)
	handle("POST /{cache}/stale", (*cache).serveStale)
	handle("GET /{cache}/ping", func(*cache, http.ResponseWriter, *http.Request) {})
	return mux
}

// serveItem answers soon whatever home does, so that a slow link never looks like a lost peer.
func (c *cache) serveItem(w http.ResponseWriter, r *http.Request) {
	i, err := parseItem(r.URL.Query())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeoutCause(r.Context(), 2*c.pause(), errPending)
	defer cancel()
	held, err := c.get(ctx, i, forPeer)
	if err == nil {
		w.Header().Set("Content-Length", strconv.Itoa(len(held.data)))
		_, _ = w.Write(held.data) // The peer asks again.
		return
	}
	for status, verdict := range verdicts {
		if errors.Is(err, verdict) {
			w.WriteHeader(status)
			return
		}
	}
	http.Error(w, err.Error(), http.StatusServiceUnavailable)
}

func (c *cache) serveStale(w http.ResponseWriter, r *http.Request) {
	if i, err := parseItem(r.URL.Query()); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	} else {
		c.markStale(i)
	}
}

// Protocol is how other nodes ask for items.
func (s *Service) Protocol() wire.Protocol { return wire.Protocol{Name: protocol, Serve: s.servePeer} }

// servePeer answers a connection whose other end has proved to be an agent, until it is closed.
func (s *Service) servePeer(conn net.Conn) {
	// An idle connection is closed by the peer, or found dead by TCP.
	server := http.Server{Handler: s.handler, ReadHeaderTimeout: s.PeerTimeout, BaseContext: func(net.Listener) context.Context {
		return context.WithValue(context.Background(), peerKey{}, wire.PeerOf(conn))
	}}
	_ = server.Serve(&loneListener{Conn: conn, closed: make(chan struct{})})
}

// A loneListener accepts itself once, and ends when that connection is closed.
type loneListener struct {
	net.Conn
	accepted bool
	closing  sync.Once
	closed   chan struct{}
}

func (l *loneListener) Accept() (net.Conn, error) {
	if l.accepted {
		<-l.closed
		return nil, net.ErrClosed
	}
	l.accepted = true
	return l, nil
}

func (l *loneListener) Addr() net.Addr { return l.LocalAddr() }

func (l *loneListener) Close() error {
	defer l.closing.Do(func() { close(l.closed) })
	return l.Conn.Close()
}
