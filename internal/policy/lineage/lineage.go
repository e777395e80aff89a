// Package lineage decides who knows more of a volume's history: the cluster's
// record, which may have been restored from a backup or lost, or a replica.
// The package does no I/O and reads no clock.
//
// Epochs alone cannot say. After a restore they are given out again, and a stale
// replica may then take a higher one than the replica that has the data. So each
// change of the in-sync set is named by the attach that made it, and whoever holds
// a set also holds the changes that led to it. While the set stays the same, all its
// members have every flushed write, so nothing else can divide a history.
package lineage

import "slices"

// Depth is how many attaches a Lineage reaches back.
const Depth = 32

// A Change stands for all that one attach did to the in-sync set, up to a revision.
type Change struct {
	Epoch uint64 `json:"epoch"`
	// Attach is random. It is empty for an attach that release 0.1 began.
	Attach   string `json:"attach,omitempty"`
	Revision uint64 `json:"revision"`
}

func (c Change) sameAttach(other Change) bool {
	return c.Epoch == other.Epoch && c.Attach == other.Attach
}

// A Lineage has the attaches that changed a volume's first set, oldest first.
type Lineage []Change

// Then returns the lineage after one more change.
func (l Lineage) Then(c Change) Lineage {
	if len(l) > 0 && l.last().sameAttach(c) {
		l = l[:len(l)-1]
	}
	return append(slices.Clone(l[max(len(l)+1-Depth, 0):]), c)
}

// Revision is how far an attach had come, if the last change was its own.
func (l Lineage) Revision(epoch uint64, attach string) uint64 {
	if last := l.last(); last.sameAttach(Change{Epoch: epoch, Attach: attach}) {
		return last.Revision
	}
	return 0
}

func (l Lineage) last() Change {
	if len(l) == 0 {
		return Change{}
	}
	return l[len(l)-1]
}

// follows reports whether l is the other lineage, or is known to have grown from it.
func (l Lineage) follows(other Lineage) bool {
	end := other.last()
	return len(other) == 0 || slices.ContainsFunc(l, func(c Change) bool { return c.sameAttach(end) && c.Revision >= end.Revision })
}

// An Order is how a replica's lineage stands to another.
type Order int

const (
	// Known means that the other has all of it.
	Known Order = iota
	// Later means that it goes on where the other ends.
	Later
	// Forked means that each has a change that the other lacks, or that this cannot be ruled out.
	Forked
)

// Compare places a replica's lineage beside that of the record, or of an engine.
func Compare(record, replica Lineage) Order {
	switch {
	case record.follows(replica):
		return Known
	case replica.follows(record):
		return Later
	case len(replica) == Depth && record.last().Epoch < replica[0].Epoch:
		// This loses nothing if it is wrong: the members that it displaces then count as forked, and are kept.
		return Later
	}
	return Forked
}
