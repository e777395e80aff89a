package dataplane

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/sluice-storage/sluice/internal/keylock"
)

// table has at most one attachment for each volume. The zero value is ready.
type table struct {
	// changing is held for a volume while it is attached, grown or detached.
	changing keylock.Locks

	mu       sync.Mutex
	byVolume map[string]*attachment
}

func (t *table) get(volume string) *attachment {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byVolume[volume]
}

// all is in order of name.
func (t *table) all() []*attachment {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.SortedFunc(maps.Values(t.byVolume), func(a, b *attachment) int { return strings.Compare(a.volume, b.volume) })
}

func (t *table) status(volume string) (Status, bool) {
	if a := t.get(volume); a != nil {
		return a.status(), true
	}
	return Status{}, false
}

func (t *table) statuses() (all []Status) {
	for _, a := range t.all() {
		all = append(all, a.status())
	}
	return all
}

func (n *Node) allAttachments() []*attachment { return append(n.holders.all(), n.readers.all()...) }

func (n *Node) tableOf(a *attachment) *table {
	if a.saved.Reader {
		return &n.readers
	}
	return &n.holders
}

func (n *Node) add(a *attachment) {
	t := n.tableOf(a)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byVolume == nil {
		t.byVolume = map[string]*attachment{}
	}
	t.byVolume[a.volume] = a
}

func (n *Node) remove(a *attachment) {
	t := n.tableOf(a)
	t.mu.Lock()
	delete(t.byVolume, a.volume)
	t.mu.Unlock()
	if n.config.Removed != nil {
		n.config.Removed(a.status())
	}
	a.destroy()
	n.changed(a.volume)
}
