package controllers

import (
	"context"
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// A copy and its source are two objects, and no write covers both. So each step is
// one compare-and-swap that rests on what cannot be undone:
//
//  1. An admitted copy adds its request to the source.
//  2. It takes over the cut that answers it, once and for good.
//  3. The source drops the request when a live read shows that the copy has ended.
//
// A copy that has ended never goes on, and one is given up only after a live read
// of its source. A stale cache can so delay a step, or ask for a needless cut.

// mostCuts is how many copies of one volume may be under way.
const mostCuts = 8

func filling(p *api.VolumePlacement) bool { return p.Status.Contents == api.ContentsFilling }

func lost(p *api.VolumePlacement) bool {
	return filling(p) && p.Status.Fill != nil && p.Status.Fill.Lost
}

// needsSource reports whether p is a copy that has yet to end.
func needsSource(p *api.VolumePlacement) bool {
	return p.Spec.Source != nil && !kube.Deleting(p) && !lost(p) && (filling(p) || p.Status.Contents == "")
}

// judgeSource returns p's source, which is nil if there is none, and why that cannot
// fill p. A fault is believed only of a live read.
func (r *placementReconciler) judgeSource(ctx context.Context, p *api.VolumePlacement) (source *api.VolumePlacement, fault string, err error) {
	for _, from := range []client.Reader{r, r.Live} {
		if source, err = kube.Find[api.VolumePlacement](ctx, from, kube.Named(p.Spec.Source.Volume)); err != nil {
			return nil, "", err
		}
		if fault = cannotFill(p, source); fault != "" {
			continue
		}
		members := source.Status.InSync
		if cut := cutFor(p, source); cut != nil {
			members = cut.Members
		}
		if gone, err := r.allGone(ctx, source, members); !gone || err != nil {
			return source, "", err
		}
		fault = "had the data only on Nodes or backends that have been deleted."
	}
	return source, fmt.Sprintf("its source, %s, %s", p.Spec.Source.Volume, fault), nil
}

// allGone reports whether there are members, and p has none of them on a Node and a backend that exist.
func (c cluster) allGone(ctx context.Context, p *api.VolumePlacement, members []api.Member) (bool, error) {
	for _, member := range members {
		if at := locationOf(p, member.Backend); at != nil {
			if gone, err := c.gone(ctx, *at); !gone || err != nil {
				return false, err
			}
		}
	}
	return len(members) > 0, nil
}

// checkSource returns the refusal of a new copy whose source cannot give it a cut.
func (r *placementReconciler) checkSource(ctx context.Context, p *api.VolumePlacement) (*metav1.Condition, error) {
	if p.Spec.Source == nil {
		return nil, nil
	}
	_, fault, err := r.judgeSource(ctx, p)
	if fault == "" {
		return nil, err
	}
	return new(kube.Condition(api.ConditionAdmitted, false, api.ReasonInvalidSource, "cannot make the copy: "+fault)), nil
}

// cannotCut says why a source will give p no cut, in words that follow its name, or is empty.
func cannotCut(p, source *api.VolumePlacement) string {
	switch {
	case source == nil:
		return "does not exist."
	case source.UID == p.UID:
		return "is the copy itself."
	case kube.Deleting(source):
		return "has been deleted."
	case lost(source):
		return "is a copy that was never finished."
	case dataLost(source) != nil:
		return "has lost its data."
	case source.Spec.Size.Cmp(p.Spec.Size) > 0:
		return fmt.Sprintf("has %v, and the copy only %v. Ask for at least %[1]v.", &source.Spec.Size, &p.Spec.Size)
	case source.Spec.VolumeMode != p.Spec.VolumeMode:
		return fmt.Sprintf("has volumeMode %s, and the copy %s. Make them agree.", source.Spec.VolumeMode, p.Spec.VolumeMode)
	case source.Spec.FSType != p.Spec.FSType:
		return fmt.Sprintf("has the filesystem %s, and the copy %s. Make them agree.", source.Spec.FSType, p.Spec.FSType)
	case len(source.Spec.Replicas) > 0 && !slices.ContainsFunc(source.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.S3 == nil }):
		return "has replicas only in S3, and a copy is taken from a disk. Give it a replica on a disk backend."
	}
	return ""
}

// cannotFill is cannotCut for a copy that may have its cut already.
func cannotFill(p, source *api.VolumePlacement) string {
	cut := cutFor(p, source)
	switch {
	case source == nil || cut == nil:
		return cannotCut(p, source)
	case !requested(source, p):
		return "no longer keeps what it held at the time."
	case len(locationsOf(cut, source)) == 0:
		return "has lost every replica that kept what it held at the time."
	}
	return ""
}

// cutFor is the cut that p is filled from, or nil if none has been taken.
func cutFor(p, source *api.VolumePlacement) *api.Cut {
	if p.Spec.Source.Cut != nil || source == nil || !requested(source, p) {
		return p.Spec.Source.Cut
	}
	if i := slices.IndexFunc(source.Status.Cuts, func(cut api.Cut) bool { return cut.UID == p.UID }); i >= 0 {
		return &source.Status.Cuts[i]
	}
	return nil
}

func requested(source, p *api.VolumePlacement) bool {
	return slices.ContainsFunc(source.Spec.Cuts, func(request api.CutRequest) bool { return request.UID == p.UID })
}

// locationsOf are those of a cut's members that the source still has.
func locationsOf(cut *api.Cut, source *api.VolumePlacement) (locations []api.CutLocation) {
	for _, member := range cut.Members {
		at, image := locationOf(source, member.Backend), imageOf(source, member.Backend)
		if remade := image != nil && image.ID != "" && image.ID != member.ID; at != nil && !remade {
			locations = append(locations, api.CutLocation{Backend: at.Backend, Node: at.Node, Address: at.Address})
		}
	}
	return locations
}

// followSource takes a copy's next step. It writes only to the source.
func (r *placementReconciler) followSource(ctx context.Context, p *api.VolumePlacement, v *verdict) error {
	switch {
	case p.Spec.Source == nil || len(p.Status.InSync) == 0:
		return nil
	case !filling(p):
		// In a spec that is saved without its status, only this tells that the copy is whole.
		p.Spec.Source.Replicas = nil
		if p.Spec.Source.Cut == nil && p.Status.Contents == api.ContentsInUse && !p.Restored() {
			// etcd has gone back to before the cut, and the replicas have said that the copy is whole.
			p.Spec.Source.Cut = &api.Cut{UID: p.UID, Time: p.CreationTimestamp, Size: p.Spec.Size.Value(), Contents: api.ContentsInUse, Members: []api.Member{}}
		}
		return nil
	case !needsSource(p):
		return nil
	case p.Restored():
		// To go on might overwrite what was written after the saved copy was made.
		v.lost = "its VolumePlacement was restored from a time when it was not whole."
		return nil
	}
	if gone, err := r.allGone(ctx, p, p.Status.InSync); err != nil {
		return err
	} else if gone || dataLost(p) != nil {
		v.lost = "what had been copied is gone with its own replicas."
		return nil
	}
	source, fault, err := r.judgeSource(ctx, p)
	if v.lost = fault; fault != "" || err != nil {
		return err
	}
	switch cut := cutFor(p, source); {
	case cut != nil:
		p.Spec.Source.Cut, p.Spec.Source.Replicas = cut, locationsOf(cut, source)
	case filling(source) || len(source.Status.InSync) == 0:
		v.waiting = "which is itself still being made"
	case requested(source, p):
		if ready := meta.FindStatusCondition(source.Status.Conditions, api.ConditionReady); ready != nil && ready.Status != metav1.ConditionTrue {
			v.waiting = "which is not Ready: " + ready.Message
		}
	case len(source.Spec.Cuts) >= mostCuts:
		v.waiting = fmt.Sprintf("of which %d copies are under way, the most at a time", mostCuts)
	default:
		source.Spec.Cuts = append(source.Spec.Cuts, api.CutRequest{For: p.Name, UID: p.UID})
		return r.Update(ctx, source)
	}
	return nil
}

// releaseCuts drops the requests of the copies of p that have ended.
func (r *placementReconciler) releaseCuts(ctx context.Context, p *api.VolumePlacement) error {
	var standing []api.CutRequest
	for _, request := range p.Spec.Cuts {
		for _, from := range []client.Reader{r, r.Live} {
			target, err := kube.Find[api.VolumePlacement](ctx, from, kube.Named(request.For))
			if err != nil {
				return err
			}
			if target != nil && target.UID == request.UID && needsSource(target) {
				standing = append(standing, request)
				break
			}
		}
	}
	p.Spec.Cuts = standing
	return nil
}

// awaitsCut reports whether a cut of p has been asked for and not yet taken.
func awaitsCut(p *api.VolumePlacement) bool {
	return slices.ContainsFunc(p.Spec.Cuts, func(request api.CutRequest) bool {
		return !slices.ContainsFunc(p.Status.Cuts, func(cut api.Cut) bool { return cut.UID == request.UID })
	})
}

// noteCopies writes into p's status what has become of it as a source and as a copy.
func noteCopies(p *api.VolumePlacement, v verdict) {
	p.Status.Cuts = slices.DeleteFunc(p.Status.Cuts, func(cut api.Cut) bool {
		return !slices.ContainsFunc(p.Spec.Cuts, func(request api.CutRequest) bool { return request.UID == cut.UID })
	})
	if v.lost != "" {
		p.Status.Fill = &api.Fill{Lost: true, Obstacle: v.lost}
	}
}

// progressOf says how far a copy has come.
func progressOf(p *api.VolumePlacement, v verdict) string {
	source := p.Spec.Source
	if source == nil {
		return "the volume is being filled"
	}
	var fill api.Fill
	if p.Status.Fill != nil {
		fill = *p.Status.Fill
	}
	text := "waiting for a cut of " + source.Volume
	if source.Cut != nil {
		text = fmt.Sprintf("%v of %v copied from %s", placement.Bytes(min(fill.Offset, source.Cut.Size)), placement.Bytes(source.Cut.Size), source.Volume)
	} else if v.waiting != "" {
		return text + ", " + v.waiting
	}
	if fill.Obstacle != "" {
		text += fmt.Sprintf(": %.1000s", fill.Obstacle)
	}
	return text
}

// sourceOf is the index key of a copy that has yet to end.
func sourceOf(p *api.VolumePlacement) []string {
	if !needsSource(p) {
		return nil
	}
	return []string{p.Spec.Source.Volume}
}
