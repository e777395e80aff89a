package cachefs

import (
	"strings"
	"sync"

	"github.com/sluice-storage/sluice/internal/policy/blockcache"
)

// overhead is about what it takes to hold an item, beside its data.
const overhead = 1 << 10

// memory holds the items last used, of all the node's caches.
type memory struct {
	mu    sync.Mutex
	order *blockcache.Share
	items map[string]*content
}

func newMemory(size int64) *memory {
	return &memory{order: blockcache.NewShare(size), items: map[string]*content{}}
}

func (m *memory) get(cache, key string) *content {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.order.Touch(cache + "/" + key)
	return m.items[cache+"/"+key]
}

func (m *memory) put(cache, key string, c *content) {
	size := int64(cap(c.data)) + overhead
	if len(c.listing.Entries) > 0 {
		size += int64(len(c.data))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	key = cache + "/" + key
	evicted, admitted := m.order.Admit(key, size, blockcache.AsCopy)
	for _, victim := range append(evicted, key) {
		delete(m.items, victim)
	}
	if admitted {
		m.items[key] = c
	}
}

func (m *memory) forget(cache string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key := range m.items {
		if strings.HasPrefix(key, cache+"/") {
			m.order.Remove(key)
			delete(m.items, key)
		}
	}
}
