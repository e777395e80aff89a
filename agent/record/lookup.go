package record

import (
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Replica returns the replica that a placement has on a backend.
func Replica(p *api.VolumePlacement, backend string) (api.ReplicaLocation, bool) {
	return find(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Backend == backend })
}

// Member returns a backend's entry in the in-sync set.
func Member(p *api.VolumePlacement, backend string) (api.Member, bool) {
	return find(p.Status.InSync, func(m api.Member) bool { return m.Backend == backend })
}

// Image returns what a backend's agent has reported.
func Image(p *api.VolumePlacement, backend string) (api.Image, bool) {
	return find(p.Status.Images, func(i api.Image) bool { return i.Backend == backend })
}

// Sound says whether a backend is a member whose agent has found nothing wrong with it.
func Sound(p *api.VolumePlacement, backend string) bool {
	member, ok := Member(p, backend)
	image, _ := Image(p, backend)
	return ok && image.Fault == "" && image.ID == member.ID
}

// Unreachable returns the last holder's complaint about a backend.
func Unreachable(p *api.VolumePlacement, backend string) (api.Unreachable, bool) {
	return find(p.Status.Unreachable, func(u api.Unreachable) bool { return u.Backend == backend })
}

// Request returns a node's entry in p itself, or nil.
func Request(p *api.VolumePlacement, node string) *api.Request {
	if i := slices.IndexFunc(p.Status.Requests, func(r api.Request) bool { return r.Node == node }); i >= 0 {
		return &p.Status.Requests[i]
	}
	return nil
}

// DropRequest takes a node's entry out of p.
func DropRequest(p *api.VolumePlacement, node string) {
	p.Status.Requests = slices.DeleteFunc(p.Status.Requests, func(r api.Request) bool { return r.Node == node })
}

// Answer returns the controller's answer to a node's present request, or nil.
func Answer(p *api.VolumePlacement, node string) *api.Grant {
	if request := Request(p, node); request != nil {
		return p.GrantFor(node, request.ID)
	}
	return nil
}

// Sealed says whether readers may have a ReadOnlyMany volume as it is.
func Sealed(p *api.VolumePlacement) bool {
	return p.Status.WriteEpoch != 0 && p.Status.SealedEpoch == p.Status.WriteEpoch
}

func find[T any](entries []T, match func(T) bool) (entry T, ok bool) {
	if i := slices.IndexFunc(entries, match); i >= 0 {
		return entries[i], true
	}
	return entry, false
}
