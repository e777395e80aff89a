package cachefs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/internal/objectstore"
)

// maxItem has room for the longest listing.
const maxItem = 64 << 20

var errPending = errors.New("the primary is still fetching it")

// A contact is a peer, and how it has been answering.
type contact struct {
	Peer

	mu sync.Mutex
	// failingSince is when the first of an unbroken run of failed requests began.
	failingSince time.Time
	// A lost peer is no block's primary.
	lost bool
}

func (p *contact) isLost() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lost
}

func (p *contact) answered() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failingSince, p.lost = time.Time{}, false
}

// failed reports whether the peer has been lost just now.
func (p *contact) failed(asked time.Time, timeout time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failingSince.IsZero() {
		p.failingSince = asked
	}
	was := p.lost
	p.lost = was || time.Since(p.failingSince) >= timeout
	return p.lost && !was
}

func (c *cache) call(p *contact, method, verb string, query url.Values) (status int, body []byte, err error) {
	ctx, cancel := context.WithTimeout(context.WithValue(c.life, peerKey{}, p.Node), c.PeerTimeout)
	defer cancel()
	target := url.URL{Scheme: "http", Host: p.Address, Path: "/" + c.id + "/" + verb, RawQuery: query.Encode()}
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return 0, nil, err
	}
	answer, err := c.transport.RoundTrip(request)
	if err != nil {
		return 0, nil, err
	}
	defer func() { _ = answer.Body.Close() }()
	if answer.ContentLength < 0 || answer.ContentLength > maxItem {
		return 0, nil, fmt.Errorf("the answer's length is given as %d", answer.ContentLength)
	}
	body = make([]byte, answer.ContentLength)
	_, err = io.ReadFull(answer.Body, body)
	return answer.StatusCode, body, err
}

// ask makes one request for an item.
func (c *cache) ask(p *contact, i item) ([]byte, error) {
	asked := time.Now()
	status, body, err := c.call(p, http.MethodGet, "item", i.query())
	if verdict, known := verdicts[status]; known && err == nil {
		if p.answered(); errors.Is(verdict, objectstore.ErrCondition) {
			c.markStale(i)
		}
		return body, verdict
	}
	if err == nil {
		err = fmt.Errorf("%d %.200s", status, body)
	}
	if c.life.Err() == nil && p.failed(asked, c.PeerTimeout) {
		c.log.Warn("a peer does not answer; its blocks will come from home again", "peer", p.Node, "error", err)
		go c.awaitReturn(p)
	}
	return nil, fmt.Errorf("asking %s: %w", p.Node, err)
}

func (c *cache) awaitReturn(p *contact) {
	for p.isLost() && slices.Contains(c.contacts(), p) {
		if status, _, err := c.call(p, http.MethodGet, "ping", nil); err == nil && status == http.StatusOK {
			c.log.Info("a peer answers again", "peer", p.Node)
			p.answered()
			return
		}
		select {
		case <-c.life.Done():
			return
		case <-time.After(c.PeerTimeout / 2):
		}
	}
}

// tellStale spares each other node the failed pod from which it would learn of a change.
func (c *cache) tellStale(i item) {
	for _, p := range c.contacts() {
		if p.Node != c.Node {
			go func() { _, _, _ = c.call(p, http.MethodPost, "stale", i.query()) }()
		}
	}
}
