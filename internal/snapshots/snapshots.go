// Package snapshots has the little that Sluice needs of Kubernetes's snapshot API,
// which is an add-on that a cluster need not have.
package snapshots

import (
	"cmp"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// The kinds.
var (
	GroupVersion = schema.GroupVersion{Group: "snapshot.storage.k8s.io", Version: "v1"}
	SnapshotKind = GroupVersion.WithKind("VolumeSnapshot")
	ContentKind  = GroupVersion.WithKind("VolumeSnapshotContent")
	ClassKind    = GroupVersion.WithKind("VolumeSnapshotClass")
)

// Snapshot is a VolumeSnapshot.
type Snapshot struct {
	metav1.ObjectMeta `json:"metadata"`
	Spec              struct {
		Class  string `json:"volumeSnapshotClassName,omitempty"`
		Source struct {
			Content string `json:"volumeSnapshotContentName,omitempty"`
		} `json:"source"`
	} `json:"spec"`
	Status struct {
		Content    string `json:"boundVolumeSnapshotContentName,omitempty"`
		ReadyToUse bool   `json:"readyToUse,omitempty"`
	} `json:"status,omitzero"`
}

// Content is a VolumeSnapshotContent.
type Content struct {
	metav1.ObjectMeta `json:"metadata"`
	Spec              struct {
		Driver         string                               `json:"driver"`
		Class          string                               `json:"volumeSnapshotClassName,omitempty"`
		DeletionPolicy corev1.PersistentVolumeReclaimPolicy `json:"deletionPolicy"`
		VolumeMode     corev1.PersistentVolumeMode          `json:"sourceVolumeMode,omitempty"`
		Snapshot       corev1.ObjectReference               `json:"volumeSnapshotRef"`
		Source         handle                               `json:"source"`
	} `json:"spec"`
	Status handle `json:"status,omitzero"`
}

type handle struct {
	Handle string `json:"snapshotHandle,omitempty"`
}

// Handle is the name of the placement behind a content, or is empty if that is not Sluice's.
func (c *Content) Handle() string {
	if c.Spec.Driver != api.DriverName {
		return ""
	}
	return cmp.Or(c.Spec.Source.Handle, c.Status.Handle)
}

// Blank is an object of a kind, to be read into.
func Blank(kind schema.GroupVersionKind) *unstructured.Unstructured {
	object := &unstructured.Unstructured{}
	object.SetGroupVersionKind(kind)
	return object
}

// Decode gives an object its type.
func Decode[T Snapshot | Content](object *unstructured.Unstructured) (*T, error) {
	typed := new(T)
	return typed, runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, typed)
}

// Encode is the inverse of Decode.
func Encode[T Snapshot | Content](typed *T, kind schema.GroupVersionKind) (*unstructured.Unstructured, error) {
	fields, err := runtime.DefaultUnstructuredConverter.ToUnstructured(typed)
	object := &unstructured.Unstructured{Object: fields}
	object.SetGroupVersionKind(kind)
	return object, err
}
