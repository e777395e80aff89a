package record

import (
	"slices"

	"k8s.io/apimachinery/pkg/types"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// CutName is what the replicas call one attempt to answer a request for a cut.
func CutName(request types.UID, id string) string { return string(request) + "." + id }

// CutAsked says whether a request for a cut stands.
func CutAsked(p *api.VolumePlacement, request types.UID) bool {
	return slices.ContainsFunc(p.Spec.Cuts, func(r api.CutRequest) bool { return r.UID == request })
}

// Cut returns the answer to a request.
func Cut(p *api.VolumePlacement, request types.UID) (api.Cut, bool) {
	return find(p.Status.Cuts, func(c api.Cut) bool { return c.UID == request })
}

// OpenCut returns the first request that has no answer.
func OpenCut(p *api.VolumePlacement) (api.CutRequest, bool) {
	return find(p.Spec.Cuts, func(r api.CutRequest) bool {
		_, taken := Cut(p, r.UID)
		return !taken && p.Status.Contents != api.ContentsFilling
	})
}

// KeepsCut says whether a copy may still need the image on a backend.
func KeepsCut(p *api.VolumePlacement, backend string) bool {
	return slices.ContainsFunc(p.Status.Cuts, func(c api.Cut) bool {
		return CutAsked(p, c.UID) && slices.ContainsFunc(c.Members, func(m api.Member) bool { return m.Backend == backend })
	})
}
