package watch

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// CachePlacements follows all cache volumes, since any node may mount any.
func (s Source) CachePlacements() Cache[*api.CachePlacement] {
	return follow(s, "cacheplacements", &api.CachePlacement{}, func(*metav1.ListOptions) {})
}

// HomeServers follows all homes.
func (s Source) HomeServers() Cache[*api.HomeServer] {
	return follow(s, "homeservers", &api.HomeServer{}, func(*metav1.ListOptions) {})
}

// All returns the objects, which must not be changed.
func (c Cache[T]) All() (objects []T) {
	for _, item := range c.informer.GetStore().List() {
		objects = append(objects, item.(T))
	}
	return objects
}
