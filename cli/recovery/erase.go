package recovery

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/internal/kube"
)

// requestLife is how long a request may wait to be begun.
const requestLife = 2 * time.Minute

// request asks for something to be done with the version of an image that is in hand. It can be
// repeated until the object goes, and then returns the refusal if there is one.
func (r *run) request(ctx context.Context, o *api.OrphanedImage, action api.ImageAction) error {
	if _, made := r.requested[o.Name]; made && o.Spec.Request == nil && o.Status.Refusal != "" {
		return refusal("the image %s stays where it is: %s", o.Name, o.Status.Refusal)
	} else if made && o.Spec.Request != nil {
		return nil
	}
	version := cmp.Or(r.requested[o.Name], o.Status.Version)
	asked := o.DeepCopy()
	asked.Spec.Request, asked.Status.Refusal = &api.ImageRequest{Action: action, Version: version, Until: metav1.NewTime(time.Now().Add(requestLife))}, ""
	if err := r.Writer.Patch(ctx, asked, client.MergeFromWithOptions(o, client.MergeFromWithOptimisticLock{})); err != nil {
		return err
	}
	r.requested[o.Name] = version
	return nil
}

// Erase removes orphaned images for good. A name is an image's, or a volume's for all of its, but a fork
// of a volume that the cluster has must be named itself. If any name will not do, it removes nothing.
func Erase(ctx context.Context, c *remote.Cluster, names []string, timeout time.Duration) (Report, error) {
	s, err := takeSurvey(ctx, c)
	if err != nil {
		return Report{}, err
	}
	named := func(name string) func(*api.OrphanedImage) bool {
		return func(o *api.OrphanedImage) bool { return o.Name == name || o.Status.Volume == name }
	}
	all := s.all()
	for _, name := range names {
		if !slices.ContainsFunc(all, func(v *volume) bool { return slices.ContainsFunc(v.images, named(name)) }) {
			return Report{}, fmt.Errorf("%.300q is no orphaned image, nor a volume that has one; %w", name, ErrUnknown)
		}
	}
	report, doomed := Report{}, map[string]*api.OrphanedImage{}
	for _, v := range all {
		entry, images := v.entry(Erased, ""), filter(v.images, func(o *api.OrphanedImage) bool {
			return slices.ContainsFunc(names, func(name string) bool { return named(name)(o) })
		})
		for _, o := range images {
			if why := v.keeps(o); why != "" {
				return Report{}, fmt.Errorf("nothing was erased, as %s", why)
			}
			if v.forked(o) && !slices.Contains(names, o.Name) {
				return Report{}, fmt.Errorf("nothing was erased, as %s is a fork, and may hold writes that %s lacks. "+
					"Read it with `sluice export`. To give those up, run: sluice recover --erase %[1]s", o.Name, v.id)
			}
			doomed[o.Name] = o
		}
		if entry.Images = filter(entry.Images, func(i Image) bool { return doomed[i.Name] != nil }); len(images) > 0 {
			report.Volumes = append(report.Volumes, entry)
		}
	}
	r, deadline := newRun(c, true), time.Now().Add(timeout)
	for i, v := range report.Volumes {
		for _, image := range v.Images {
			if err := r.erase(ctx, doomed[image.Name], deadline); refused(err) {
				r.tell(v.Volume, err.Error())
				report.Volumes[i].State, report.Volumes[i].Message = Failed, sentences(r.told[v.Volume])
			} else if err != nil {
				return report, err
			}
		}
	}
	return report, nil
}

// keeps says why an image is not to be erased, or is empty. Its agent checks the placement again.
func (v *volume) keeps(o *api.OrphanedImage) string {
	switch {
	case v.lost() && o.Status.SetAside == "" && v.volumes[v.id] != nil:
		return fmt.Sprintf("the PersistentVolume %s still names %s. Recover the volume, or delete that first", v.volumes[v.id].Name, v.id)
	case v.lost() && o.Status.SetAside == "" && v.contents[v.id] != nil:
		return fmt.Sprintf("the VolumeSnapshotContent %s still names %s. Recover the snapshot, or delete that first", v.contents[v.id].Name, v.id)
	case v.later(o):
		return fmt.Sprintf("%s is later than the record of %s, and may hold the newest data. To see what to do, run: sluice recover", o.Name, v.id)
	case !v.atHand(o):
		return fmt.Sprintf("%s is on %s, which %s", o.Name, o.Status.Backend, cmp.Or(v.whyAway(o.Status.Backend), "is now elsewhere"))
	}
	return ""
}

// erase waits until the image that was seen has gone. If another version has come, it is refused.
func (r *run) erase(ctx context.Context, seen *api.OrphanedImage, deadline time.Time) error {
	for {
		o, err := kube.Find[api.OrphanedImage](ctx, r.Cluster, types.NamespacedName{Name: seen.Name})
		if err != nil {
			return err
		}
		_, asked := r.requested[seen.Name]
		switch {
		case o == nil && asked:
			return nil
		case o == nil, !asked && o.Status.Version != seen.Status.Version:
			return refusal("the image %s has changed, or is no longer orphaned", seen.Name)
		case asked && o.Spec.Request != nil && time.Now().After(deadline):
			return refusal("the image %s is not gone yet. Its removal goes on if it has begun, and lapses otherwise", seen.Name)
		}
		if err := r.request(ctx, o, api.ImageErase); err != nil && !overtaken(err) {
			return err
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}
