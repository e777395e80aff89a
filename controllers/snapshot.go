package controllers

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents,verbs=list
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshots,verbs=get

// snapshotUse reports whether a VolumeSnapshotContent, made by the snapshot controller
// or by hand, has a handle, and whether a VolumeSnapshot that is not being deleted is
// bound to such a one. Those kinds may come and go with their CRDs, so they are not watched.
func (c cluster) snapshotUse(ctx context.Context, handle string) (named, used bool, err error) {
	version := schema.GroupVersion{Group: snapshotGroup, Version: "v1"}
	for next := ""; ; {
		var page unstructured.UnstructuredList
		page.SetGroupVersionKind(version.WithKind("VolumeSnapshotContentList"))
		if err := c.live.List(ctx, &page, client.Limit(500), client.Continue(next)); ignoreGone(err) != nil {
			return false, false, fmt.Errorf("listing VolumeSnapshotContents: %w", err)
		}
		for _, content := range page.Items {
			field := func(path ...string) string {
				value, _, _ := unstructured.NestedString(content.Object, path...)
				return value
			}
			if field("spec", "driver") != api.DriverName || field("status", "snapshotHandle") != handle && field("spec", "source", "snapshotHandle") != handle {
				continue
			}
			named = true
			uid := field("spec", "volumeSnapshotRef", "uid")
			if uid == "" {
				continue
			}
			var snapshot unstructured.Unstructured
			snapshot.SetGroupVersionKind(version.WithKind("VolumeSnapshot"))
			key := client.ObjectKey{Namespace: field("spec", "volumeSnapshotRef", "namespace"), Name: field("spec", "volumeSnapshotRef", "name")}
			if err := c.live.Get(ctx, key, &snapshot); ignoreGone(err) != nil {
				return true, false, fmt.Errorf("reading the VolumeSnapshot %v: %w", key, err)
			}
			if string(snapshot.GetUID()) == uid && !deleting(&snapshot) {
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
