package record

import (
	"slices"

	"k8s.io/apimachinery/pkg/types"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// The API calls a snapshot point a cut.

// PointName is what the replicas call one attempt to answer a request for a snapshot point.
func PointName(request types.UID, id string) string { return string(request) + "." + id }

// PointAsked says whether a request for a snapshot point stands.
func PointAsked(p *api.VolumePlacement, request types.UID) bool {
	return slices.ContainsFunc(p.Spec.Cuts, func(r api.CutRequest) bool { return r.UID == request })
}

// Point returns the answer to a request, or nil.
func Point(p *api.VolumePlacement, request types.UID) *api.Cut {
	return find(p.Status.Cuts, func(c api.Cut) bool { return c.UID == request })
}

// OpenPointRequest returns the first request that has no answer and can have one, or nil.
func OpenPointRequest(p *api.VolumePlacement) *api.CutRequest {
	return find(p.Spec.Cuts, func(r api.CutRequest) bool { return Point(p, r.UID) == nil && p.Status.Contents != api.ContentsFilling })
}

// KeepsPoint says whether a copy may still need the image on a backend.
func KeepsPoint(p *api.VolumePlacement, backend string) bool {
	return slices.ContainsFunc(p.Status.Cuts, func(c api.Cut) bool {
		return PointAsked(p, c.UID) && slices.ContainsFunc(c.Members, func(m api.Member) bool { return m.Backend == backend })
	})
}
