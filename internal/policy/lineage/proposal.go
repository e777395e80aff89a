package lineage

import (
	"errors"
	"fmt"
	"slices"
)

// A Proposal is an engine's request to record an in-sync set.
type Proposal struct {
	Change
	Members []Member
	// Lineage is that of the set which the engine last knew to be recorded.
	Lineage Lineage
}

var (
	// ErrDeposed means that the record's epoch is another attach's.
	ErrDeposed = errors.New("the volume has been attached elsewhere")
	// ErrBehind means that the record must first be brought forward.
	ErrBehind = errors.New("the record has gone back in time, and has yet to be brought forward")
	// ErrInDoubt means that the proposal gives up a member which may have the newest data.
	ErrInDoubt = errors.New("the record has gone back in time, so a member that is away may have the newest data")
)

// Holds says why an attach may not change the record, or is nil.
func (s State) Holds(epoch uint64, attach string) error {
	switch {
	case s.Epoch > epoch, s.Rivals(epoch, attach):
		return ErrDeposed
	case s.Epoch < epoch:
		return ErrBehind
	}
	return nil
}

// Drops reports whether the proposal leaves out any of a record's members.
func (p Proposal) Drops(record State) bool {
	return slices.ContainsFunc(record.Members, func(m Member) bool { return !slices.Contains(p.Members, m) })
}

// Accept returns the record's lineage once it has taken the proposal, or why it may not.
func Accept(record State, inDoubt bool, p Proposal) (Lineage, error) {
	if err := record.Holds(p.Epoch, p.Attach); err != nil {
		return nil, err
	}
	if recorded := record.Lineage.Revision(p.Epoch, p.Attach); recorded > p.Revision {
		return nil, fmt.Errorf("revision %d of the in-sync set has been overtaken by %d", p.Revision, recorded)
	}
	// The engine's is the fuller, if the record has been brought only part of the way forward.
	next := p.Lineage.Then(p.Change)
	if len(p.Lineage) == 0 {
		next = record.Lineage.Then(p.Change)
	}
	switch {
	case Compare(next, record.Lineage) != Known:
		return nil, ErrDeposed
	case inDoubt && p.Drops(record):
		return nil, ErrInDoubt
	}
	return next, nil
}
