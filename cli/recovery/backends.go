package recovery

import (
	"context"
	"maps"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// neededBackends are those that a volume had, or that hold its images.
func (v *volume) neededBackends() []api.SavedBackend {
	needed := filter(v.saved().Backends, func(b api.SavedBackend) bool { return !v.movedFrom(b.Name) })
	holds := func(*api.OrphanedImage) bool { return true }
	if !v.lost() {
		// One that only holds a leftover may have been deleted on purpose.
		needed = filter(needed, func(b api.SavedBackend) bool { return v.placement.Status.InDoubt })
		holds = func(o *api.OrphanedImage) bool {
			return slices.Contains(v.placement.Status.InSync, api.Member{Backend: o.Status.Backend, ID: o.Status.Memory.ID})
		}
	}
	for _, o := range v.images {
		if o.Status.Node == "" || o.Status.SetAside != "" || !holds(o) {
			continue
		}
		named := func(b api.SavedBackend) bool { return b.Name == o.Status.Backend }
		if !slices.ContainsFunc(needed, named) {
			saved := api.SavedBackend{SavedMeta: api.SavedMeta{Name: o.Status.Backend}}
			if d := o.Status.Description; d != nil && d.Spec.Recovery != nil && slices.ContainsFunc(d.Spec.Recovery.Backends, named) {
				saved = filter(d.Spec.Recovery.Backends, named)[0]
			}
			needed = append(needed, saved)
		}
		b := &needed[slices.IndexFunc(needed, named)]
		b.Spec.Disk, b.Spec.S3 = api.Disk{Node: o.Status.Node, Path: o.Status.BackendPath}, nil
	}
	return needed
}

// movedFrom reports whether a backend's replica has been found, and only on a backend of another name.
func (v *volume) movedFrom(backend string) bool {
	if v.description == nil {
		return false
	}
	found := filter(v.replicas(), func(r replica) bool {
		return slices.Contains(v.description.InSync, api.Member{Backend: backend, ID: r.ID})
	})
	return len(found) > 0 && !slices.ContainsFunc(found, func(r replica) bool { return r.backend() == backend })
}

// makeBackends gives the cluster the backends that some volumes need, and reports whether it changed any.
// The volumes come newest first, and the first that has a backend says how it was.
func (r *run) makeBackends(ctx context.Context, volumes []*volume) (changed bool, err error) {
	for _, v := range volumes {
		if state, _ := v.unwanted(); v.lost() && state != "" && state != Waiting {
			continue
		}
		for _, saved := range v.neededBackends() {
			if r.backendsSeen[saved.Name] {
				continue
			}
			done, err := r.makeBackend(ctx, v.survey, saved)
			switch {
			case refused(err):
				r.note("backend %s could not be made: %v", saved.Name, err)
			case overtaken(err):
				return true, nil
			case err != nil:
				return false, err
			}
			r.backendsSeen[saved.Name], changed = true, changed || done
		}
	}
	return changed, nil
}

func (r *run) makeBackend(ctx context.Context, s *survey, saved api.SavedBackend) (changed bool, err error) {
	before := s.backends[saved.Name]
	if before == nil {
		if saved.Labels[api.DefaultBackendLabel] != "" && s.nodes[saved.Spec.Disk.Node] == nil {
			// It comes with its node.
			return false, nil
		}
		b := &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: saved.Name, Labels: saved.Labels}, Spec: saved.Spec}
		api.TakeAsWritten(&b.ObjectMeta)
		if err := r.Writer.Create(ctx, b); err != nil {
			return false, err
		}
		r.note("made the StorageBackend %s", saved.Name)
		return true, nil
	}
	// Only one that Sluice has made anew is given what a person had added to the old one.
	if before.Labels[api.DefaultBackendLabel] == "" || saved.UID == "" || saved.UID == before.UID {
		return false, nil
	}
	b := before.DeepCopy()
	maps.Copy(b.Labels, saved.Labels)
	maps.Copy(b.Labels, before.Labels)
	if b.Generation == 1 && saved.Spec.Disk == b.Spec.Disk {
		b.Spec = saved.Spec
	}
	if equality.Semantic.DeepEqual(before, b) {
		return false, nil
	}
	api.TakeAsWritten(&b.ObjectMeta)
	if err := r.Writer.Patch(ctx, b, client.MergeFrom(before)); err != nil {
		return false, err
	}
	r.note("gave the StorageBackend %s the labels and settings that it had", saved.Name)
	return true, nil
}
