package kube

import (
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/manager"
)

// ComponentLabel says which of Sluice's components an object belongs to.
const ComponentLabel = "app.kubernetes.io/component"

// ComponentLabels select the objects of one of Sluice's components.
func ComponentLabels(component string) map[string]string {
	return map[string]string{ComponentLabel: component}
}

// AddCache has the manager run a cache of the selected objects in Sluice's namespace.
func (c Cluster) AddCache(mgr manager.Manager, selector labels.Selector) (cache.Cache, error) {
	own, err := cache.New(mgr.GetConfig(), cache.Options{
		HTTPClient: mgr.GetHTTPClient(), Scheme: mgr.GetScheme(), Mapper: mgr.GetRESTMapper(),
		DefaultNamespaces: map[string]cache.Config{c.Namespace: {}}, DefaultLabelSelector: selector, DefaultTransform: cache.TransformStripManagedFields(),
	})
	if err != nil {
		return nil, err
	}
	return own, mgr.Add(own)
}
