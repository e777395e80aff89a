package controllers

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/snapshots"
)

// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents,verbs=list
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshots,verbs=get

// snapshotUse reports whether a VolumeSnapshotContent, made by the snapshot controller
// or by hand, has a handle, and whether a VolumeSnapshot that is not being deleted is
// bound to such a one. Those kinds may come and go with their CRDs, so they are not watched.
func (c cluster) snapshotUse(ctx context.Context, handle string) (named, used bool, err error) {
	for next := ""; ; {
		var page unstructured.UnstructuredList
		page.SetGroupVersionKind(snapshots.GroupVersion.WithKind("VolumeSnapshotContentList"))
		if err := c.Live.List(ctx, &page, client.Limit(500), client.Continue(next)); ignoreGone(err) != nil {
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
			if err := c.Live.Get(ctx, key, snapshot); ignoreGone(err) != nil {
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

// keptBy is the kind of object for whose sake a deleted placement's data is kept.
func keptBy(p *api.VolumePlacement) string {
	if p.Spec.Snapshot != nil {
		return "VolumeSnapshotContent"
	}
	return "PersistentVolume"
}

// purposeOf names what a placement was made for, or is empty if that is not known.
func purposeOf(p *api.VolumePlacement) string {
	switch snapshot := p.Spec.Snapshot; {
	case p.Spec.Claim != nil:
		return "claim " + claimKey(p).String()
	case snapshot == nil:
		return ""
	case snapshot.Name == "":
		return "a snapshot"
	default:
		return fmt.Sprintf("volumesnapshot %s/%s", snapshot.Namespace, snapshot.Name)
	}
}
