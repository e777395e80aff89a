// Package crds tells an object that was deleted from one that goes with its
// CustomResourceDefinition. The API server marks both in the same way.
package crds

import (
	"context"
	"fmt"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// Recheck is how often an object that is being deleted should look at its definition.
// Deleting that does not change such an object, and waits for it.
const Recheck = 15 * time.Second

// Name is the name of a CustomResourceDefinition.
type Name string

// The definitions whose objects stand for data.
const (
	QoSVolumes             Name = "qosvolumes.storage.sluice.dev"
	VolumePlacements       Name = "volumeplacements.storage.sluice.dev"
	StorageBackends        Name = "storagebackends.storage.sluice.dev"
	Workflows              Name = "workflows.storage.sluice.dev"
	VolumeSnapshots        Name = "volumesnapshots.snapshot.storage.k8s.io"
	VolumeSnapshotContents Name = "volumesnapshotcontents.snapshot.storage.k8s.io"
)

// Get returns a definition's metadata, or nil if there is none. live must not be a cache.
func (n Name) Get(ctx context.Context, live client.Reader) (*metav1.PartialObjectMetadata, error) {
	crd := &metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinition"}}
	if err := live.Get(ctx, client.ObjectKey{Name: string(n)}, crd); client.IgnoreNotFound(err) != nil {
		return nil, fmt.Errorf("reading the CRD %s: %w", n, err)
	} else if err != nil {
		return nil, nil
	}
	return crd, nil
}

// Took reports whether an object that is marked as deleted may owe that to the
// deletion of its definition. If not, someone has deleted that very object.
//
// A definition is marked before any of its objects, and for good. So one that is
// read after the object cannot hide its deletion, unless it has been made again
// since. An object can outlast that, in a cache or where the definition's
// finalizer was taken off, and its mark is then older than the definition.
func (n Name) Took(ctx context.Context, live client.Reader, object client.Object) (bool, error) {
	crd, err := n.Get(ctx, live)
	if err != nil {
		return false, err
	}
	if crd == nil || crd.DeletionTimestamp != nil {
		return true, nil
	}
	return object.GetCreationTimestamp().Time.Before(crd.CreationTimestamp.Time) && !crd.CreationTimestamp.Before(object.GetDeletionTimestamp()), nil
}
