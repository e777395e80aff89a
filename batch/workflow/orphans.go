package workflow

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
)

// removeVolume deletes a volume that its Workflow is done with. One that has lost its Workflow
// to a CRD's deletion or to a restore may hold results that are nowhere else, and
// becomes an ordinary volume.
func (p *pass) removeVolume(ctx context.Context, v *api.QoSVolume) error {
	if v.DeletionTimestamp != nil {
		return nil
	}
	orphaned, err := p.orphaned(ctx, v)
	if err != nil {
		return err
	}
	if !orphaned {
		return p.remove(ctx, v)
	}
	kept := v.DeepCopy()
	delete(kept.Labels, runLabel)
	kept.OwnerReferences = nil
	return client.IgnoreNotFound(p.Patch(ctx, kept, client.MergeFromWithOptions(v, client.MergeFromWithOptimisticLock{})))
}

// orphaned reports whether v's Workflow goes or has gone though nobody deleted it.
func (p *pass) orphaned(ctx context.Context, v *api.QoSVolume) (bool, error) {
	switch own := p.made.volumes[v.Name] != nil; {
	case own && p.w.DeletionTimestamp == nil:
		return false, nil
	case own:
		return crds.Workflows.Took(ctx, p.Live, p.w)
	case metav1.GetControllerOfNoCopy(v) == nil:
		return true, nil
	}
	crd, err := crds.Workflows.Get(ctx, p.Live)
	return crd == nil || crd.DeletionTimestamp != nil, err
}
