// Package watch follows the objects that concern one node. Nothing in it waits
// for the API server: while that is away, objects are stale or absent.
package watch

import (
	"context"
	"net/http"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/cache"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Cache holds objects of one kind, by name, or by namespace/name if they have one.
type Cache[T runtime.Object] struct{ informer cache.SharedInformer }

// Source is a client of Sluice's API group.
type Source struct{ client rest.Interface }

// NewSource makes no request.
func NewSource(config *rest.Config, transport *http.Client, scheme *runtime.Scheme) (Source, error) {
	config = rest.CopyConfig(config)
	config.APIPath, config.GroupVersion = "/apis", &api.GroupVersion
	config.NegotiatedSerializer = serializer.NewCodecFactory(scheme).WithoutConversion()
	client, err := rest.RESTClientForConfigAndClient(config, transport)
	return Source{client}, err
}

// Placements follows the volumes that have a replica, their holder or a request on a node.
func (s Source) Placements(node string) Cache[*api.VolumePlacement] {
	return follow(s, "volumeplacements", &api.VolumePlacement{}, func(o *metav1.ListOptions) {
		o.LabelSelector = api.NodeLabel(node)
	})
}

// Backends follows a node's backends.
func (s Source) Backends(node string) Cache[*api.StorageBackend] {
	return follow(s, "storagebackends", &api.StorageBackend{}, func(o *metav1.ListOptions) {
		o.FieldSelector = fields.OneTermEqualSelector(api.BackendNodeField, node).String()
	})
}

// Secret follows one Secret, which need not exist.
func Secret(core rest.Interface, namespace, name string) Cache[*corev1.Secret] {
	source := cache.NewListWatchFromClient(core, "secrets", namespace, fields.OneTermEqualSelector(metav1.ObjectNameField, name))
	return Cache[*corev1.Secret]{cache.NewSharedInformer(source, &corev1.Secret{}, 0)}
}

func follow[T runtime.Object](s Source, resource string, example T, narrow func(*metav1.ListOptions)) Cache[T] {
	source := cache.NewFilteredListWatchFromClient(s.client, resource, metav1.NamespaceAll, narrow)
	return Cache[T]{cache.NewSharedInformer(source, example, 0)}
}

// Get returns an object, which must not be changed, or nil. That it is absent
// does not show that it has been deleted.
func (c Cache[T]) Get(name string) T {
	item, _, _ := c.informer.GetStore().GetByKey(name)
	object, _ := item.(T)
	return object
}

// Synced says whether the API server has been heard from.
func (c Cache[T]) Synced() bool { return c.informer.HasSynced() }

// Run calls changed with the name of each object that comes, changes or goes, until ctx ends.
func (c Cache[T]) Run(ctx context.Context, changed func(name string)) error {
	notify := func(object any) {
		if name, err := cache.DeletionHandlingMetaNamespaceKeyFunc(object); err == nil {
			changed(name)
		}
	}
	if _, err := c.informer.AddEventHandler(cache.ResourceEventHandlerFuncs{
		AddFunc: notify, DeleteFunc: notify, UpdateFunc: func(_, object any) { notify(object) },
	}); err != nil {
		return err
	}
	// The informer can be slow to stop while it backs off, which must not hold up an exit.
	go c.informer.RunWithContext(ctx)
	<-ctx.Done()
	return nil
}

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

// OrphanedImages follows those of a node.
func (s Source) OrphanedImages(node string) Cache[*api.OrphanedImage] {
	return follow(s, "orphanedimages", &api.OrphanedImage{}, func(o *metav1.ListOptions) {
		o.FieldSelector = fields.OneTermEqualSelector(api.OrphanNodeField, node).String()
	})
}
