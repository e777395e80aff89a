package volume

import (
	"cmp"
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Step is something that the controller does to a volume's spec.
type Step string

const (
	// Delete ends any move, and finds out whether the data may be erased.
	Delete Step = "Delete"
	// FollowRecord brings the spec up to a status that the replicas have brought forward.
	FollowRecord Step = "FollowRecord"
	// Admit finds room for all of a new volume's replicas.
	Admit Step = "Admit"
	// Grow answers a request for a larger size.
	Grow Step = "Grow"
	// ChangeContract answers a request for another contract.
	ChangeContract Step = "ChangeContract"
	// Move takes an ordered move one step on.
	Move Step = "Move"
	// Trim drops an extra replica that is of no more use.
	Trim Step = "Trim"
	// Replace adds and retires replicas, as [PlanRepair] says.
	Replace Step = "Replace"
)

// Due lists the steps that a volume may take now, the most urgent first. The
// controller tries each in turn, and stops at the first that takes room.
func Due(p *api.VolumePlacement) (steps []Step) {
	if Deleting(p) {
		return []Step{Delete}
	}
	if Outgrown(p) || LacksMember(p) {
		steps = append(steps, FollowRecord)
	}
	switch {
	case PhaseOf(p) == RecordMissing, p.Status.InDoubt && LacksMember(p):
		return steps
	case len(p.Spec.Replicas) == 0:
		return append(steps, Admit)
	}
	if p.Spec.RequestedSize != nil {
		steps = append(steps, Grow)
	}
	if RequestedContract(p) != nil {
		steps = append(steps, ChangeContract)
	}
	switch {
	case p.Status.InDoubt:
		// Any replica may have the newest data, so none is given up.
		return steps
	case p.Spec.Move != nil:
		return append(steps, Move, Replace)
	}
	return append(steps, Trim, Replace)
}

// RequestedContract is the contract that an admitted volume asks to change to, or nil.
func RequestedContract(p *api.VolumePlacement) *api.Contract {
	return cmp.Or(p.Spec.RequestedByClass, p.Spec.Requested)
}

// Outgrown reports whether a replica has been found larger than the spec says.
func Outgrown(p *api.VolumePlacement) bool {
	return p.Status.StoredSize != nil && p.Status.StoredSize.Cmp(p.Spec.Size) > 0
}

// LacksMember reports whether the spec is without a backend that may have a member.
func LacksMember(p *api.VolumePlacement) bool {
	return slices.ContainsFunc(PossibleMembers(p), func(backend string) bool { return !HasReplica(p, backend) })
}

// PossibleMembers names the backends of a volume's members, and then its Joiners.
func PossibleMembers(p *api.VolumePlacement) (backends []string) {
	for _, member := range p.Status.InSync {
		backends = append(backends, member.Backend)
	}
	return append(backends, Joiners(p)...)
}

// Joiners names the backends whose replicas may have become members, unknown to a record that is in doubt.
func Joiners(p *api.VolumePlacement) []string {
	if !p.Status.InDoubt || Deleting(p) {
		return nil
	}
	return p.Status.Joining
}
