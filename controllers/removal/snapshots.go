package removal

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/snapshots"
)

// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents,verbs=list
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshots,verbs=get

// snapshotUse reports whether a VolumeSnapshotContent, made by the snapshot controller
// or by hand, has a handle, and whether a VolumeSnapshot that is not being deleted is
// bound to such a one. Those kinds may come and go with their CRDs, so they are not watched.
func (r *reconciler) snapshotUse(ctx context.Context, handle string) (named, used bool, err error) {
	for next := ""; ; {
		var page unstructured.UnstructuredList
		page.SetGroupVersionKind(snapshots.GroupVersion.WithKind("VolumeSnapshotContentList"))
		if err := r.Live.List(ctx, &page, client.Limit(500), client.Continue(next)); kube.IgnoreGone(err) != nil {
			return false, false, fmt.Errorf("listing VolumeSnapshotContents: %w", err)
		}
		for i := range page.Items {
			content, err := snapshots.Decode[snapshots.Content](&page.Items[i])
			if err != nil {
				return false, false, err
			}
			ref := content.Spec.Snapshot
			if named = named || content.Handle() == handle; content.Handle() != handle || ref.UID == "" {
				continue
			}
			snapshot, key := snapshots.Blank(snapshots.SnapshotKind), client.ObjectKey{Namespace: ref.Namespace, Name: ref.Name}
			if err := r.Live.Get(ctx, key, snapshot); kube.IgnoreGone(err) != nil {
				return true, false, fmt.Errorf("reading the VolumeSnapshot %v: %w", key, err)
			}
			if snapshot.GetUID() == ref.UID && !kube.Deleting(snapshot) {
				return true, true, nil
			}
		}
		if next = page.GetContinue(); next == "" {
			return named, false, nil
		}
	}
}
