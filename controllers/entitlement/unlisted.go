package entitlement

import (
	"context"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sluice-storage/sluice/agent/orphan"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// lookAgain is for what changes no placement, such as the deletion of a Node.
const lookAgain = 10 * time.Second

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
// where a member is away or stale, the record is in doubt and waits for that member or for a person.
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
	if !ahead(p) {
		return 0, err
	}
	// The record must be read after the image was.
	if p, err = kube.Find[api.VolumePlacement](ctx, r.Live, kube.Named(p.Name)); !ahead(p) {
		return 0, err
	}
	if p.Annotations[api.BelieveAnnotation] != o.Status.Node {
		if lost, err := r.nothingLeft(ctx, p); err != nil {
			return 0, err
		} else if !lost {
			r.Events.Eventf(p, o, corev1.EventTypeWarning, "LaterImageReported", "BringForward",
				"Node %s reports an image that is later than this record, and no member confirms it. If etcd has been restored and the volume "+
					"had moved there, run: kubectl annotate volumeplacement %s %s=%s", o.Status.Node, p.Name, api.BelieveAnnotation, o.Status.Node)
			return lookAgain, nil
		}
	}
	forward.To(p, orphan.Memory(o))
	if err := r.Status().Update(ctx, p); err != nil {
		return 0, err
	}
	// A person's word is for this once.
	return 0, r.Patch(ctx, p, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"metadata":{"annotations":{%q:null}}}`, api.BelieveAnnotation)))
}

// nothingLeft reports whether every replica that may have p's data is known to be gone.
func (r *unlisted) nothingLeft(ctx context.Context, p *api.VolumePlacement) (bool, error) {
	backends := volume.PossibleMembers(p)
	if p.RecordMissing() {
		backends = volume.Backends(p)
	} else if !volume.Formed(p) {
		return false, nil
	}
	for _, backend := range backends {
		if gone, err := r.gone(ctx, p, backend); !gone || err != nil {
			return false, err
		}
	}
	return true, nil
}

func (r *unlisted) gone(ctx context.Context, p *api.VolumePlacement, backend string) (bool, error) {
	if image := volume.Image(p, backend); image != nil && image.Missing {
		return true, nil
	}
	if at := volume.Location(p, backend); at != nil {
		return inventory.Gone(ctx, r.Cluster, *at)
	}
	b, err := kube.Find[api.StorageBackend](ctx, r.Live, kube.Named(backend))
	return b == nil && err == nil, err
}
