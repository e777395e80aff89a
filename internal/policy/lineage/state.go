package lineage

import "slices"

// Member is a replica in the in-sync set.
type Member struct {
	Backend string `json:"backend"`
	ID      string `json:"id"`
}

// A Set is what an engine has each of its replicas remember.
type Set struct {
	// Members is a set that has been recorded, and Lineage is what led to it. A replica
	// that no engine has told has no members. One that is catching up is not among them.
	Members []Member `json:"members,omitempty"`
	Lineage Lineage  `json:"lineage,omitempty"`
	// Joining are the replicas that are catching up. Every member knows of one before
	// it can join, so whoever has a later set can be found from any earlier one.
	Joining []Member `json:"joining,omitempty"`
	// Used is set once the volume may hold a user's data. It is then never formatted or hydrated.
	Used bool `json:"used,omitempty"`
}

// Equal takes the order of the lists to count.
func (s Set) Equal(other Set) bool {
	return s.Used == other.Used && slices.Equal(s.Members, other.Members) &&
		slices.Equal(s.Lineage, other.Lineage) && slices.Equal(s.Joining, other.Joining)
}

// Has reports whether the replica with an ID is a member.
func (s Set) Has(id string) bool {
	return slices.ContainsFunc(s.Members, func(m Member) bool { return m.ID == id })
}

// A State is what the record or a replica says of a volume.
type State struct {
	Epoch uint64 `json:"epoch"`
	// Attach tells the owner of the epoch from another that was given the same number.
	// It is empty if that is not known.
	Attach string `json:"attach,omitempty"`
	// WriteEpoch is that of the last attach for writing.
	WriteEpoch uint64 `json:"writeEpoch,omitempty"`
	Size       int64  `json:"size"`
	Set
}

// Rivals reports whether an attach has been given the epoch that another owns.
func (s State) Rivals(epoch uint64, attach string) bool {
	return s.Epoch == epoch && s.Attach != attach && s.Attach != "" && attach != ""
}

// A Replica is one that has been asked what it remembers.
type Replica struct {
	ID string `json:"id"`
	State
}

// Against places the replica beside a lineage. One that was still catching up on
// another branch has nothing of its own, and counts as Known.
func (r Replica) Against(record Lineage) Order {
	if order := Compare(record, r.Lineage); order != Forked || r.Has(r.ID) {
		return order
	}
	return Known
}

// Forward returns the record once it knows all that a replica does. It reports a
// replica that holds another history, which changes nothing and must be kept as it is.
//
// Where the epoch or the attach has changed, no engine that ran under the old record is its holder.
func Forward(record State, r Replica) (next State, forked bool) {
	order := r.Against(record.Lineage)
	// The record's branch of a fork has served nothing without its members, so one of those is believed.
	if order == Forked && !record.Has(r.ID) {
		return record, true
	}
	next = record
	adopted := order != Known || len(record.Members) == 0 && len(r.Members) > 0
	if adopted {
		next.Members, next.Lineage = r.Members, r.Lineage
	}
	next.WriteEpoch, next.Size, next.Used = max(record.WriteEpoch, r.WriteEpoch), max(record.Size, r.Size), record.Used || r.Used
	switch {
	case r.Epoch > record.Epoch:
		next.Epoch, next.Attach = r.Epoch, r.Attach
	case r.Rivals(record.Epoch, record.Attach), adopted && r.Epoch < record.Epoch:
		next.Epoch, next.Attach = record.Epoch+1, ""
	}
	return next, false
}
