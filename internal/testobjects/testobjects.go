// Package testobjects is an object store in memory, for tests that put faults before it.
package testobjects

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc64"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/sluice-storage/sluice/internal/objectstore"
)

// pageSize is small, so that most listings have several pages.
const pageSize = 5

var table = crc64.MakeTable(crc64.ECMA)

// Memory is an objectstore.Store. As on S3, equal contents have equal ETags.
type Memory struct {
	mu      sync.Mutex
	objects map[string]objectstore.Object
	changes int
}

// New returns an empty store.
func New() *Memory { return &Memory{objects: map[string]objectstore.Object{}} }

// Clone returns a store that starts with the same objects.
func (m *Memory) Clone() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Memory{objects: maps.Clone(m.objects)}
}

// Changes counts the objects written and deleted.
func (m *Memory) Changes() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.changes
}

// Contents returns the keys in order, and the size of all objects.
func (m *Memory) Contents() (keys []string, size int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, o := range m.objects {
		size += int64(len(o.Data))
	}
	return slices.Sorted(maps.Keys(m.objects)), size
}

// Get implements objectstore.Store.
func (m *Memory) Get(_ context.Context, key string, part objectstore.Range) (objectstore.Object, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	o, found := m.objects[key]
	if !found {
		return o, objectstore.ErrNotFound
	}
	if size := int64(len(o.Data)); part.Length > 0 {
		o.Data = o.Data[min(part.Offset, size):min(part.Offset+part.Length, size)]
	}
	o.Data = bytes.Clone(o.Data)
	return o, nil
}

// Put implements objectstore.Store.
func (m *Memory) Put(_ context.Context, key string, data []byte, only objectstore.Condition) (string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if old, found := m.objects[key]; only.Absent && found || only.ETag != "" && only.ETag != old.ETag {
		return "", objectstore.ErrCondition
	}
	m.objects[key] = objectstore.Object{Data: bytes.Clone(data), ETag: fmt.Sprint(crc64.Checksum(data, table))}
	m.changes++
	return m.objects[key].ETag, nil
}

// Delete implements objectstore.Store.
func (m *Memory) Delete(_ context.Context, key, etag string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if old, found := m.objects[key]; found && etag != "" && etag != old.ETag {
		return objectstore.ErrCondition
	}
	delete(m.objects, key)
	m.changes++
	return nil
}

// List implements objectstore.Store.
func (m *Memory) List(_ context.Context, prefix, token string) (objectstore.Page, error) {
	keys, _ := m.Contents()
	keys = slices.DeleteFunc(keys, func(key string) bool { return !strings.HasPrefix(key, prefix) || key <= token })
	if len(keys) > pageSize {
		return objectstore.Page{Keys: keys[:pageSize], Next: keys[pageSize-1]}, nil
	}
	return objectstore.Page{Keys: keys}, nil
}
