package placement

import (
	"cmp"
	"slices"
)

// Health is how a replica stands.
type Health int

// From best to worst.
const (
	// InSync is a member of the in-sync set that is at hand.
	InSync Health = iota
	// Syncing is at hand, and is being made or is catching up.
	Syncing
	// Down is unavailable or faulty.
	Down
	// Overdue has been down for so long that it is to be replaced.
	Overdue
)

// Stay is what is expected of a replica's node.
type Stay int

// From best to worst.
const (
	// Staying is in service, as a bucket always is.
	Staying Stay = iota
	// Cordoned takes no new pods, and may be drained next.
	Cordoned
	// Drained is being drained, or has been. It may or may not come back.
	Drained
	// Departing is being removed, or has been.
	Departing
)

// Set is those of a volume's replicas that it means to keep, oldest first.
type Set struct {
	Replicas []Replica
	// Min is the number to keep in sync.
	Min int
	// Empty is set until the volume has an in-sync set, and so any data.
	Empty bool
	// OtherSource is set if a replica outside the set is in sync and at hand.
	OtherSource bool
	// Awaited is set while a drain waits for a replica to be in sync on a node that stays.
	Awaited bool
}

// Replica is one of a Set.
type Replica struct {
	// Node is empty for a bucket.
	Backend, Node string
	Health        Health
	Stay          Stay
}

// Change is one step towards Min replicas in sync. Its parts are made together
// or not at all, so a replica is kept while there is nowhere else to go.
type Change struct {
	// Add asks for one more replica.
	Add bool
	// ForDrain is set if that is of use only on a node that stays.
	ForDrain bool
	// Retire names the backend of a replica to give up, or is empty.
	Retire string
}

// Next is the step to take now. It changes nothing unless a replica is in sync and
// at hand, since any other may hold the only good copy. One that is replaced stays
// until Min others are in sync, so it may yet come back first.
func (s Set) Next() Change {
	if !s.Empty && !s.OtherSource && s.count(func(r Replica) bool { return r.Health == InSync }) == 0 {
		return Change{}
	}
	if twin := s.twin(); twin != "" {
		return Change{Retire: twin}
	}
	switch {
	case s.Awaited && s.count(func(r Replica) bool { return r.Stay == Staying && r.Health <= Syncing }) == 0:
		return Change{Add: true, ForDrain: true, Retire: s.hollow()}
	case s.count(Replica.lasts) < s.Min:
		return Change{Add: true, ForDrain: s.count(func(r Replica) bool { return r.Health != Overdue }) >= s.Min, Retire: s.hollow()}
	}
	return Change{Retire: s.surplus()}
}

func (r Replica) lasts() bool { return r.Health != Overdue && r.Stay != Departing }

func (r Replica) whole() bool { return r.Health == InSync && r.Stay != Departing }

func (s Set) count(is func(Replica) bool) (n int) {
	for _, r := range s.Replicas {
		if is(r) {
			n++
		}
	}
	return n
}

// twin names a replica on the node of another that is in sync. A replacement may
// be on the node of the disk that has failed, and only one of the two stays.
func (s Set) twin() string {
	for i, r := range slices.Backward(s.Replicas) {
		for j, other := range s.Replicas {
			if i != j && r.Node != "" && r.Node == other.Node && other.Health == InSync {
				return r.Backend
			}
		}
	}
	return ""
}

// hollow names a replica that is not worth keeping until its replacement is in
// sync: one of a volume that has no data, or a replacement that has failed in turn.
func (s Set) hollow() string {
	for i, r := range slices.Backward(s.Replicas) {
		if s.Empty && !r.lasts() || i >= s.Min && r.Health == Overdue {
			return r.Backend
		}
	}
	return ""
}

// surplus names the worst replica that the volume can do without, and of equals the newest.
func (s Set) surplus() string {
	whole := s.count(Replica.whole)
	spare := slices.DeleteFunc(slices.Clone(s.Replicas), func(r Replica) bool {
		return whole < s.Min || r.whole() && whole == s.Min || s.Awaited && r.Stay == Staying && r.Health <= Syncing
	})
	if len(spare) == 0 {
		return ""
	}
	slices.Reverse(spare)
	return slices.MaxFunc(spare, func(a, b Replica) int {
		return cmp.Or(cmp.Compare(a.Health, b.Health), cmp.Compare(a.Stay, b.Stay))
	}).Backend
}
