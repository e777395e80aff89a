package ownership

import (
	"sync"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// A Term numbers one change of what a replica holds. Zero is before the first.
type Term uint64

// holdings has, for each thing that a replica can hold, the term since which it
// has held it without a break, or zero.
type holdings struct {
	mu      sync.RWMutex
	term    Term
	buckets [balance.Buckets]Term
	lead    Term
	// changed is closed when the term ends.
	changed chan struct{}
}

// set reports whether anything has changed.
func (h *holdings) set(table balance.Table, self string, leads bool) (changed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	hold := func(since *Term, held bool) {
		if held == (*since != 0) {
			return
		}
		if changed, *since = true, 0; held {
			*since = h.term + 1
		}
	}
	for b := range balance.Bucket(balance.Buckets) {
		hold(&h.buckets[b], table.Owner(b) == self)
	}
	if hold(&h.lead, leads); changed {
		h.term++
		if h.changed != nil {
			close(h.changed)
			h.changed = nil
		}
	}
	return changed
}

// gains is what a replica holds now and has not held throughout since some term.
type gains struct {
	buckets []balance.Bucket
	lead    bool
	term    Term
	changed <-chan struct{}
}

func (h *holdings) gainedAfter(term Term) gains {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.changed == nil {
		h.changed = make(chan struct{})
	}
	g := gains{lead: h.lead > term, term: h.term, changed: h.changed}
	for b, since := range h.buckets {
		if since > term {
			g.buckets = append(g.buckets, balance.Bucket(b))
		}
	}
	return g
}

// BucketOf is the bucket of an object.
func BucketOf(key types.NamespacedName) balance.Bucket {
	if key.Namespace == "" {
		return balance.BucketOf(key.Name)
	}
	return balance.BucketOf(key.String())
}

// Owns reports whether this replica has an object's bucket.
func (m *Member) Owns(key types.NamespacedName) bool {
	bucket := BucketOf(key)
	m.holdings.mu.RLock()
	defer m.holdings.mu.RUnlock()
	return m.holdings.buckets[bucket] != 0
}

// Buckets are those that this replica has.
func (m *Member) Buckets() []balance.Bucket { return m.holdings.gainedAfter(0).buckets }

// Lead is the term since which this replica has led, or zero if it does not lead.
// What a leader has remembered under another term is out of date.
func (m *Member) Lead() Term {
	m.holdings.mu.RLock()
	defer m.holdings.mu.RUnlock()
	return m.holdings.lead
}

// Changed is closed when this replica next gains or loses anything.
func (m *Member) Changed() <-chan struct{} { return m.holdings.gainedAfter(0).changed }
