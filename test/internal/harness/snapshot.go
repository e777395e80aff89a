//go:build cluster

package harness

import (
	"context"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Snapshot is a VolumeSnapshot.
type Snapshot struct {
	*Namespace
	Name string
	// Stored is its placement, which has replicas and images as a volume's does, and no QoSVolume.
	Stored *Volume
}

// SnapshotStatus is a VolumeSnapshot's.
type SnapshotStatus struct {
	CreationTime *metav1.Time `json:"creationTime"`
	ReadyToUse   bool         `json:"readyToUse"`
	Error        struct {
		Message string `json:"message"`
	} `json:"error"`
}

// RequestSnapshot makes a VolumeSnapshot of the default class, which lasts as long as the test.
func (v *Volume) RequestSnapshot(name string) *Snapshot {
	v.t.Helper()
	s := &Snapshot{Namespace: v.Namespace, Name: name}
	object := s.object()
	Must(v.t, unstructured.SetNestedField(object.Object, v.Name, "spec", "source", "persistentVolumeClaimName"))
	Create(v.t, object)
	s.Stored = &Volume{Namespace: v.Namespace, Name: name, id: "snapshot-" + string(object.GetUID())}
	v.t.Cleanup(func() {
		if p, err := TryGet[api.VolumePlacement]("", s.Stored.id); v.t.Failed() && err == nil {
			v.t.Logf("snapshot %s has %+v\n%s", name, p.Status, LogsAbout([]string{p.Name}))
		}
		s.Delete()
	})
	return s
}

// Snapshot is RequestSnapshot, and then AwaitSnapshotPoint.
func (v *Volume) Snapshot(name string) *Snapshot {
	v.t.Helper()
	s := v.RequestSnapshot(name)
	s.AwaitSnapshotPoint()
	return s
}

func (s *Snapshot) object() *unstructured.Unstructured {
	object := &unstructured.Unstructured{}
	object.SetAPIVersion("snapshot.storage.k8s.io/v1")
	object.SetKind("VolumeSnapshot")
	object.SetNamespace(s.Namespace.Name)
	object.SetName(s.Name)
	return object
}

// Await waits for a status that will do, and returns it.
func (s *Snapshot) Await(what string, willDo func(SnapshotStatus) bool) SnapshotStatus {
	s.t.Helper()
	var status SnapshotStatus
	Await(s.t, "snapshot "+s.Name+" "+what, func() error {
		object := s.object()
		if err := Client.Get(context.Background(), client.ObjectKeyFromObject(object), object); err != nil {
			return err
		}
		fields, _, _ := unstructured.NestedMap(object.Object, "status")
		status = SnapshotStatus{}
		if err := runtime.DefaultUnstructuredConverter.FromUnstructured(fields, &status); err != nil || willDo(status) {
			return err
		}
		return fmt.Errorf("it has %+v", status)
	})
	return status
}

// AwaitSnapshotPoint waits until later writes to the volume stay out of the snapshot.
func (s *Snapshot) AwaitSnapshotPoint() {
	s.t.Helper()
	s.Await("to have its snapshot point", func(status SnapshotStatus) bool { return status.CreationTime != nil })
}

// AwaitReady waits until the snapshot can be restored.
func (s *Snapshot) AwaitReady() {
	s.t.Helper()
	s.Await("to be ready", func(status SnapshotStatus) bool { return status.ReadyToUse })
}

// Restore makes a QoSVolume from the snapshot once that is ready. fields are the rest of its spec.
func (s *Snapshot) Restore(name, fields string, backends []Backend) *Volume {
	s.t.Helper()
	s.AwaitReady()
	return s.Request(name, fmt.Sprintf("{dataSource: {kind: VolumeSnapshot, name: %s}, %s}", s.Name, fields), backends)
}

// Delete deletes the snapshot, and waits until its placement is gone.
func (s *Snapshot) Delete() {
	s.t.Helper()
	Delete(s.t, s.object())
	AwaitGone(s.t, s.object())
	AwaitGone(s.t, &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: s.Stored.id}})
}
