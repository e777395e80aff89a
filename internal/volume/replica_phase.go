package volume

import (
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// ReplicaPhase is what a replica is kept for. It says nothing of its health.
type ReplicaPhase string

const (
	// Required is one of the set that keeps the contract.
	Required ReplicaPhase = "Required"
	// Extra is beyond that set: a move's copy, or one that was added for readers.
	Extra ReplicaPhase = "Extra"
	// Superseded is left out of a better set, and serves until that is in sync.
	Superseded ReplicaPhase = "Superseded"
	// Retiring is given up, and serves until the engine takes it out of the in-sync set.
	Retiring ReplicaPhase = "Retiring"
	// Retired is out of the set for good, and waits for its image to be removed.
	Retired ReplicaPhase = "Retired"
	// Forsaken is Retired on a disk that is away, and has given back its reservation.
	Forsaken ReplicaPhase = "Forsaken"
)

// transitions are those that the controller may make. The one from Retiring to Retired is the engine's.
var transitions = map[ReplicaPhase][]ReplicaPhase{
	Required:   {Extra, Superseded, Retiring},
	Extra:      {Required, Superseded, Retiring},
	Superseded: {Required, Retiring},
	Retired:    {Forsaken},
}

// Leaving reports whether a replica is Superseded, or beyond that.
func (phase ReplicaPhase) Leaving() bool { return phase == Superseded || phase.GivenUp() }

// GivenUp reports whether a replica is Retiring, or beyond that. It never joins the in-sync set again.
func (phase ReplicaPhase) GivenUp() bool {
	return phase == Retiring || phase == Retired || phase == Forsaken
}

// ReplicaPhaseOf returns the phase of one of a volume's replicas.
func ReplicaPhaseOf(p *api.VolumePlacement, at api.ReplicaLocation) ReplicaPhase {
	switch {
	case at.Retiring && IsMember(p, at.Backend):
		return Retiring
	case at.Retiring && at.Forsaken:
		return Forsaken
	case at.Retiring:
		return Retired
	case at.Superseded:
		return Superseded
	case at.Extra:
		return Extra
	}
	return Required
}

// SetPhase takes the replica on a backend to another phase. It changes nothing
// if that may not follow the one that the replica is in.
func SetPhase(p *api.VolumePlacement, backend string, to ReplicaPhase) {
	at := Location(p, backend)
	if at == nil || !slices.Contains(transitions[ReplicaPhaseOf(p, *at)], to) {
		return
	}
	// One that leaves keeps its earlier flags, which tell what it was.
	switch to {
	case Required:
		at.Extra, at.Superseded = false, false
	case Extra:
		at.Extra = true
	case Superseded:
		at.Superseded = true
	case Retiring:
		at.Retiring = true
	case Forsaken:
		at.Forsaken = true
	}
}

// Unwanted reports whether a replica's image may be removed, as far as the phases go.
func Unwanted(p *api.VolumePlacement, at api.ReplicaLocation) bool {
	if Deleting(p) {
		return PhaseOf(p) == Erasing
	}
	phase := ReplicaPhaseOf(p, at)
	return phase == Retired || phase == Forsaken
}

// DropRemoved takes out the unwanted replicas whose images are gone, which lets
// their reservations be given back.
func DropRemoved(p *api.VolumePlacement) {
	p.Spec.Replicas = slices.DeleteFunc(p.Spec.Replicas, func(at api.ReplicaLocation) bool {
		return Unwanted(p, at) && Image(p, at.Backend) == nil && !slices.Contains(Joiners(p), at.Backend)
	})
}
