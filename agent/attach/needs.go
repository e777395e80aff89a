package attach

import (
	"slices"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// need says whether a volume's in-sync set wants an engine.
type need int

const (
	needNothing need = iota
	// needLater waits for a node, whose return changes nothing in the placement.
	needLater
	needNow
)

// repairNeed assumes a sound member for the engine to work from.
func repairNeed(p *api.VolumePlacement, present func(node string) bool) need {
	if p.Status.InDoubt || outgrown(p) {
		if outgrown(p) || awaitedMember(p, present) != "" {
			return needLater
		}
		return needNow
	}
	staying := false
	for _, replica := range p.Spec.Replicas {
		staying = staying || (!replica.Retiring && record.Sound(p, replica.Backend))
	}
	most := needNothing
	for _, replica := range p.Spec.Replicas {
		_, member := record.Member(p, replica.Backend)
		_, unreachable := record.Unreachable(p, replica.Backend)
		image, _ := record.Image(p, replica.Backend)
		switch {
		case member && !record.Sound(p, replica.Backend), member && replica.Retiring && staying:
			return needNow
		case replica.Retiring, image.ID == "", member && !unreachable:
		case replica.S3 != nil, present(replica.Node):
			return needNow
		default:
			most = needLater
		}
	}
	return most
}

// maintains says whether a node is to see to a detached volume: it has a sound
// member, or has been named for a volume that has one only in a bucket.
func maintains(p *api.VolumePlacement, node string) bool {
	caretaker := p.Annotations[api.CaretakerAnnotation] == node
	for _, replica := range p.Spec.Replicas {
		if (caretaker || replica.Node == node) && record.Sound(p, replica.Backend) {
			return true
		}
	}
	return false
}

// allMembersPresent is the test for work that can wait. An engine drops each
// member that it cannot reach, and a scrub is not worth that.
func allMembersPresent(p *api.VolumePlacement, present func(node string) bool) bool {
	for _, replica := range p.Spec.Replicas {
		if _, member := record.Member(p, replica.Backend); !member {
			continue
		}
		out := slices.ContainsFunc(p.Status.Outages, func(o api.Outage) bool { return o.Backend == replica.Backend })
		if (replica.S3 != nil && out) || (replica.S3 == nil && !present(replica.Node)) {
			return false
		}
	}
	return true
}
