// Package v1alpha1 holds the types of the storage.sluice.dev API group.
//
// A type that an assignment copies whole is marked to get no deep copy. If it gains a
// pointer, a slice or a map, the generated code does not compile until that mark is taken off.
//
// +kubebuilder:object:generate=true
// +groupName=storage.sluice.dev
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion names this API.
var GroupVersion = schema.GroupVersion{Group: "storage.sluice.dev", Version: "v1alpha1"}

// AddToScheme registers this API's types.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&CachePlacement{}, &CachePlacementList{},
		&HomeServer{}, &HomeServerList{},
		&NodeIdentity{}, &NodeIdentityList{},
		&OrphanedImage{}, &OrphanedImageList{},
		&QoSQuota{}, &QoSQuotaList{},
		&QoSVolume{}, &QoSVolumeList{},
		&StorageBackend{}, &StorageBackendList{},
		&VolumePlacement{}, &VolumePlacementList{},
		&Workflow{}, &WorkflowList{},
	)
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
