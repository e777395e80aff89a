// Package forward brings a VolumePlacement's status up to what a replica remembers.
// It changes the object in hand, and the caller writes that by compare-and-swap.
package forward

import (
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/volume"
)

// StateOf is what a placement says of its volume's history.
func StateOf(p *api.VolumePlacement) lineage.State {
	s := lineage.State{Epoch: uint64(p.Status.Epoch), Attach: p.Status.Attach, WriteEpoch: uint64(p.Status.WriteEpoch), Size: p.Spec.Size.Value()}
	if stored := p.Status.StoredSize; stored != nil {
		s.Size = max(s.Size, stored.Value())
	}
	s.Used = p.Status.Contents == api.ContentsInUse
	for _, m := range p.Status.InSync {
		s.Members = append(s.Members, lineage.Member(m))
	}
	for _, c := range p.Status.Lineage {
		s.Lineage = append(s.Lineage, lineage.Change{Epoch: uint64(c.Epoch), Attach: c.Attach, Revision: uint64(c.Revision)})
	}
	return s
}

// SetMembers records an in-sync set with what led to it.
func SetMembers(p *api.VolumePlacement, members []lineage.Member, changes lineage.Lineage) {
	p.Status.InSync, p.Status.Lineage = nil, nil
	for _, m := range members {
		p.Status.InSync = append(p.Status.InSync, api.Member(m))
	}
	for _, c := range changes {
		p.Status.Lineage = append(p.Status.Lineage, api.SetChange{Epoch: int64(c.Epoch), Attach: c.Attach, Revision: int64(c.Revision)})
	}
	p.Status.Revision = int64(changes.Revision(uint64(p.Status.Epoch), p.Status.Attach))
}

// An Outcome is what a replica had to tell a placement.
type Outcome int

const (
	// Current means that the placement knew all that the replica does.
	Current Outcome = iota
	// Behind means that the placement has been brought forward.
	Behind
	// Forked means that the replica holds another history. The placement is as it was.
	Forked
)

// To brings p forward to a replica. That must have been asked before p was read, or
// a change that came between the two would pass for one that p has lost.
func To(p *api.VolumePlacement, r lineage.Replica) Outcome {
	if !p.Spec.ReadOnlyMany {
		r.WriteEpoch = 0
	}
	was := StateOf(p)
	if outran(p, r) {
		return mend(p, r)
	}
	now, forked := lineage.Forward(was, r)
	if forked {
		return Forked
	}
	status, outcome := &p.Status, Current
	if now.Used != was.Used {
		status.Contents, status.Fill, outcome = api.ContentsInUse, nil, Behind
	}
	if now.Size != was.Size {
		status.StoredSize, outcome = resource.NewQuantity(now.Size, resource.BinarySI), Behind
	}
	for _, joiner := range r.Joining {
		if status.InDoubt && now.Has(r.ID) && !slices.Contains(status.Joining, joiner.Backend) {
			status.Joining, outcome = append(status.Joining, joiner.Backend), Behind
		}
	}
	if now.Epoch == was.Epoch && now.WriteEpoch == was.WriteEpoch && slices.Equal(now.Lineage, was.Lineage) && slices.Equal(now.Members, was.Members) {
		return outcome
	}
	if now.Epoch != was.Epoch {
		status.Epoch, status.Attach, status.Holder = int64(now.Epoch), now.Attach, nil
	}
	// Nothing says whether that writer sealed the volume, so the next reader recovers it.
	if now.WriteEpoch != was.WriteEpoch {
		status.WriteEpoch = status.Epoch
	}
	SetMembers(p, now.Members, now.Lineage)
	status.InDoubt = true
	// The verdict was on replicas that may no longer be the members.
	if c := meta.FindStatusCondition(status.Conditions, api.ConditionDataIntact); c != nil && c.Reason == api.ReasonDataLost {
		meta.RemoveStatusCondition(&status.Conditions, api.ConditionDataIntact)
	}
	return Behind
}

// outran reports whether p has no lineage, and yet has gone on since a replica that has one last heard.
// During an upgrade, a controller of release 0.1 drops the lineage, and that release's agents change the set.
func outran(p *api.VolumePlacement, r lineage.Replica) bool {
	s := &p.Status
	if s.InDoubt || !volume.Formed(p) || len(s.Lineage) > 0 || len(r.Lineage) == 0 {
		return false
	}
	return uint64(s.Epoch) > r.Epoch || uint64(s.Epoch) == r.Epoch && uint64(s.Revision) > r.Lineage.Revision(r.Epoch, r.Attach)
}

// mend gives such a placement a lineage. It keeps only the members that the replica names too,
// which have every flushed write whichever of the two sets is the later.
func mend(p *api.VolumePlacement, r lineage.Replica) Outcome {
	members := slices.DeleteFunc(StateOf(p).Members, func(m lineage.Member) bool { return !r.Has(m.ID) })
	if len(members) == 0 {
		return Forked
	}
	changes, revision := r.Lineage, p.Status.Revision
	if len(members) < len(r.Members) {
		changes = changes.Then(lineage.Change{Epoch: uint64(p.Status.Epoch), Attach: p.Status.Attach, Revision: uint64(revision)})
	}
	SetMembers(p, members, changes)
	p.Status.Revision = revision
	return Behind
}
