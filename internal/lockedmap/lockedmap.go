// Package lockedmap is a map with a lock of its own. It touches only memory.
package lockedmap

import (
	"cmp"
	"maps"
	"slices"
	"sync"
)

// Map is safe for concurrent use, and its zero value is ready. A key that is absent
// has the zero V. A function that it is given runs under its lock, and must not use it.
type Map[K cmp.Ordered, V any] struct {
	mu      sync.Mutex
	entries map[K]V
}

// Get returns a key's value.
func (m *Map[K, V]) Get(key K) V {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.entries[key]
}

// Ensure returns a key's value, which it first creates if there is none.
func (m *Map[K, V]) Ensure(key K, create func() V) V {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, ok := m.entries[key]; !ok {
		m.set(key, create())
	}
	return m.entries[key]
}

// Put returns the value that it replaces.
func (m *Map[K, V]) Put(key K, value V) V {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.entries[key]
	m.set(key, value)
	return old
}

func (m *Map[K, V]) set(key K, value V) {
	if m.entries == nil {
		m.entries = map[K]V{}
	}
	m.entries[key] = value
}

// Delete returns the value that it removes.
func (m *Map[K, V]) Delete(key K) V {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.entries[key]
	delete(m.entries, key)
	return old
}

// DeleteFunc removes the entries that match.
func (m *Map[K, V]) DeleteFunc(match func(K, V) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.entries, match)
}

// Values returns a copy, in order of key.
func (m *Map[K, V]) Values() (values []V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(m.entries)) {
		values = append(values, m.entries[key])
	}
	return values
}
