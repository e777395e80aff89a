package dataplane

import (
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

// table has at most one attachment for each volume. The zero value is ready.
type table struct {
	// changing is held for a volume while it is attached, grown or detached.
	changing keylock.Locks

	lockedmap.Map[string, *attachment]
}

func (t *table) status(volume string) (Status, bool) {
	if a := t.Get(volume); a != nil {
		return a.status(), true
	}
	return Status{}, false
}

func (t *table) statuses() (all []Status) {
	for _, a := range t.Values() {
		all = append(all, a.status())
	}
	return all
}

func (n *Node) allAttachments() []*attachment {
	return append(n.holders.Values(), n.readers.Values()...)
}

func (n *Node) tableOf(a *attachment) *table {
	if a.saved.Reader {
		return &n.readers
	}
	return &n.holders
}

func (n *Node) remove(a *attachment) {
	n.tableOf(a).Delete(a.volume)
	if n.config.Removed != nil {
		n.config.Removed(a.status())
	}
	a.destroy()
	n.changed(a.volume)
}
