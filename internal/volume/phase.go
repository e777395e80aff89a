// Package volume knows the phases of a volume and of its replicas, and which step
// may follow which. Controllers and agents observe, ask it, and write.
//
// No phase is stored: each follows from the fields of a VolumePlacement. The package
// does no I/O and reads no clock. A function that changes a placement changes only
// the object in hand, which the caller then writes by compare-and-swap.
//
// A volume has a [Phase], and [Due] lists the controller's steps for it:
//
//	Pending ─► Creating ─┬──────────────┬─► Available
//	                     └─► Hydrating ─┴─► Failed
//
//	RecordMissing ─► Hydrating or Available
//	any ─► Deleted ─► Erasing
//
// A replica has a [ReplicaPhase]. [Next] says which it is due to enter, and only
// [SetPhase] changes it:
//
//	Extra ◄─► Required ◄─► Superseded ─► Retiring ─► Retired ─► Forsaken
//
// A replica may skip ahead to Superseded or Retiring, and never returns from Retiring.
package volume

import api "github.com/sluice-storage/sluice/api/v1alpha1"

// Phase is where a volume is in its life.
type Phase string

const (
	// Pending has not been admitted.
	Pending Phase = "Pending"
	// Creating has its room, and waits for its replicas' first images.
	Creating Phase = "Creating"
	// Hydrating is a snapshot, a restore or a clone that is still being copied from its source.
	Hydrating Phase = "Hydrating"
	// Failed is such a copy that can never be finished.
	Failed Phase = "Failed"
	// Available is whole. Its conditions say whether its replicas are at hand.
	Available Phase = "Available"
	// RecordMissing was restored without its status, which says who has the data.
	RecordMissing Phase = "RecordMissing"
	// Deleted has lost its placement, perhaps by mistake, and keeps its data.
	Deleted Phase = "Deleted"
	// Erasing has been deleted on purpose, and its images are being removed.
	Erasing Phase = "Erasing"
)

// PhaseOf returns a volume's phase.
func PhaseOf(p *api.VolumePlacement) Phase {
	switch {
	case Deleting(p) && p.Spec.Erase:
		return Erasing
	case Deleting(p):
		return Deleted
	case p.RecordMissing():
		return RecordMissing
	case !Formed(p) && len(p.Spec.Replicas) == 0:
		return Pending
	case !Formed(p):
		return Creating
	case SourceLost(p):
		return Failed
	case !Whole(p):
		return Hydrating
	}
	return Available
}

// Deleting reports whether a volume is Deleted or Erasing.
func Deleting(p *api.VolumePlacement) bool { return p.DeletionTimestamp != nil }

// The next three say how far a volume has come, and go on saying so once it is deleted.

// Formed reports whether a volume has an in-sync set, which it then has for good.
func Formed(p *api.VolumePlacement) bool { return len(p.Status.InSync) > 0 }

// Whole reports whether a volume has become Available.
func Whole(p *api.VolumePlacement) bool { return Formed(p) && p.Status.Contents != api.ContentsFilling }

// SourceLost reports whether a volume has Failed.
func SourceLost(p *api.VolumePlacement) bool {
	return p.Status.Contents == api.ContentsFilling && p.Status.Fill != nil && p.Status.Fill.Lost
}

// NeedsSource reports whether a volume is a copy that has yet to end.
func NeedsSource(p *api.VolumePlacement) bool {
	unfinished := p.Status.Contents == api.ContentsFilling || p.Status.Contents == ""
	return p.Spec.Source != nil && unfinished && !Deleting(p) && !SourceLost(p)
}

// MayBeUsed reports whether a volume may hold what a user has written there. A copy is
// InUse as soon as it is whole, which is before anybody has it. Replicas that were
// not placed for this very object may hold anything.
func MayBeUsed(p *api.VolumePlacement) bool {
	awaited := p.Spec.Source != nil && p.Spec.Source.Awaited
	return len(p.Spec.Replicas) > 0 && p.Spec.PlacedFor != p.UID || p.Status.InDoubt || p.Status.Contents == api.ContentsInUse && !awaited
}

// Form takes a volume on from Creating, once every replica has its empty image. No
// engine has run yet, so they are equal. It is the only change to the in-sync set that
// is not an engine's. It also gives their contents to volumes whose status was lost.
func Form(p *api.VolumePlacement) {
	if p.Restored() {
		// What was saved may be from before the volume's first use, or before it was whole.
		source := p.Spec.Source
		if p.Status.Contents == "" && source != nil && (source.Cut == nil || len(source.Replicas) > 0) {
			p.Status.Contents = api.ContentsFilling
		} else if p.Status.Contents != api.ContentsFilling {
			p.Status.Contents = api.ContentsInUse
		}
		return
	}
	// After a restore of etcd the set may have come from replicas, which would have said if they were in use.
	unused := len(p.Status.Lineage) > 0 && p.Status.Contents == ""
	if PhaseOf(p) == Creating && p.Status.Epoch == 0 {
		p.Status.InSync = firstSet(p)
		unused = Formed(p)
	}
	if unused {
		p.Status.Contents = api.ContentsBlank
		if p.Spec.Source != nil {
			p.Status.Contents = api.ContentsFilling
		}
	}
}

func firstSet(p *api.VolumePlacement) (members []api.Member) {
	for _, at := range p.Spec.Replicas {
		if ReplicaPhaseOf(p, at).Leaving() {
			continue
		}
		image := Image(p, at.Backend)
		if image == nil || image.ID == "" || image.Fault != "" {
			return nil
		}
		members = append(members, api.Member{Backend: at.Backend, ID: image.ID})
	}
	return members
}
