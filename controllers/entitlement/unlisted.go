package entitlement

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sluice-storage/sluice/agent/orphan"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// remindEvery is shorter than the hour for which an event is kept.
const remindEvery = 10 * time.Minute

var imagesOnDisks = index.New(&api.OrphanedImageList{}, "volume-on-disk", func(o *api.OrphanedImage) []string {
	if !speaks(o) {
		return nil
	}
	return []string{o.Status.Volume}
})

func speaks(o *api.OrphanedImage) bool {
	return o.Status.Node != "" && o.Status.SetAside == "" && o.Status.Memory.ID != ""
}

// unlisted speaks for an image on a node that its volume's placement does not entitle. After a
// restore of etcd such an image may have the newest data. But any node can claim to have one, and
// would take the volume over if it were believed.
//
// A member that is left knows where the later ones are, and brings the record forward itself. So the
// image is needed only if none is left, and then there is nothing to take. Between those two cases,
// where a member is away or stale, the record waits for that member or for a person.
type unlisted struct{ kube.Cluster }

func (r *unlisted) addTo(ctx context.Context, mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("unlisted-images").
		For(&api.OrphanedImage{}).
		Watches(&api.VolumePlacement{}, imagesOnDisks.Handler(r))
	return errors.Join(index.Add(ctx, mgr, imagesOnDisks), r.WhileLeading(b, 1, kube.Each(r, r.reconcile), &api.OrphanedImageList{}))
}

func (r *unlisted) reconcile(ctx context.Context, o *api.OrphanedImage) (time.Duration, error) {
	ahead := func(p *api.VolumePlacement) bool {
		return speaks(o) && p != nil && !volume.Deleting(p) && !volume.Entitled(p, o.Status.Node) &&
			forward.To(p.DeepCopy(), orphan.Memory(o)) == forward.Behind
	}
	p, err := kube.Find[api.VolumePlacement](ctx, r, kube.Named(o.Status.Volume))
	if p != nil && !p.RecordMissing() && o.Status.SetAside == "" && orphan.Forked(p, orphan.Memory(o)) {
		// The condition HistoryIntact knows only of the replicas that are listed.
		r.Events.Eventf(p, o, corev1.EventTypeWarning, "ForkedImageReported", "Keep",
			"The image %s on backend %s holds another history of this volume, and may have writes that it lacks. "+
				"It is kept until it is erased by name. To see where it is, run: sluice recover", o.Name, o.Status.Backend)
		return remindEvery, nil
	}
	if !ahead(p) {
		return 0, err
	}
	// The record must be read after the image was.
	if p, err = kube.Find[api.VolumePlacement](ctx, r.Live, kube.Named(p.Name)); !ahead(p) {
		return 0, err
	}
	if p.Annotations[api.BelieveAnnotation] != o.Status.Node && !nothingLeft(p) {
		r.Events.Eventf(p, o, corev1.EventTypeWarning, "LaterImageReported", "BringForward",
			"Node %s reports an image that is later than this record, and no member confirms it. If etcd has been restored and the volume "+
				"had moved there, run: kubectl annotate volumeplacement %s %s=%s", o.Status.Node, p.Name, api.BelieveAnnotation, o.Status.Node)
		return remindEvery, nil
	}
	forward.To(p, orphan.Memory(o))
	if err := r.Status().Update(ctx, p); err != nil {
		return 0, err
	}
	// A person's word is for this once.
	return 0, r.Patch(ctx, p, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"metadata":{"annotations":{%q:null}}}`, api.BelieveAnnotation)))
}

// nothingLeft reports whether every replica that may have p's data has been reported missing. A Node
// or a backend that is absent proves nothing: it may be registered again, with its images whole.
func nothingLeft(p *api.VolumePlacement) bool {
	backends := volume.PossibleMembers(p)
	if p.RecordMissing() {
		backends = volume.Backends(p)
	} else if !volume.Formed(p) {
		return false
	}
	return len(backends) > 0 && !slices.ContainsFunc(backends, func(backend string) bool {
		image := volume.Image(p, backend)
		return image == nil || !image.Missing
	})
}
