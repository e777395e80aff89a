package entitlement

import (
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

var (
	bucketVolumesByNode = index.Placements("bucket-user", bucketUsers)
	cachesByNode        = index.New(&api.CachePlacementList{}, "share-node", shareNodes)
)

// bucketUsers are the nodes that may run an engine with a replica in a bucket.
func bucketUsers(p *api.VolumePlacement) []string {
	if len(bucketsOf(p)) == 0 {
		return nil
	}
	return volume.EntitledNodes(p)
}

func bucketsOf(p *api.VolumePlacement) (backends []string) {
	for _, replica := range p.Spec.Replicas {
		if replica.S3 != nil {
			backends = append(backends, replica.Backend)
		}
	}
	return backends
}

func shareNodes(cache *api.CachePlacement) (nodes []string) {
	for _, share := range cache.Status.Shares {
		nodes = append(nodes, share.Node)
	}
	return nodes
}

// needs is what one node has a use for now.
type needs struct {
	// keys are entries of the Secret bucketkeys.SecretName.
	keys   sets.Set[string]
	caches sets.Set[types.UID]
}

func (n needs) addCache(cache *api.CachePlacement) {
	// The home's UID is there only while it admits the cache's namespace.
	if n.caches.Insert(cache.UID); cache.Status.HomeUID != "" {
		n.keys.Insert(homes.SecretKey(cache.Spec.Home))
	}
}

func (r *identities) needsOf(ctx context.Context, node string) (needs, error) {
	n := needs{sets.New[string](), sets.New[types.UID]()}
	volumes, volumesErr := bucketVolumesByNode.List(ctx, r, node)
	for i := range volumes {
		n.keys.Insert(bucketsOf(&volumes[i])...)
	}
	caches, cachesErr := cachesByNode.List(ctx, r, node)
	for i := range caches {
		n.addCache(&caches[i])
	}
	pods, err := homeUsersByNode.List(ctx, r.pods, node)
	for i := range pods {
		err = errors.Join(err, r.addMounts(ctx, n, &pods[i]), r.addExtractions(ctx, n, &pods[i]))
	}
	return n, errors.Join(volumesErr, cachesErr, err)
}

// addMounts passes over another namespace's cache. Any tenant can name any.
func (r *identities) addMounts(ctx context.Context, n needs, pod *corev1.Pod) error {
	for _, name := range cachesOf(pod) {
		cache, err := kube.Find[api.CachePlacement](ctx, r, kube.Named(name))
		if err != nil {
			return err
		}
		if cache != nil && cache.Spec.Namespace == pod.Namespace {
			n.addCache(cache)
		}
	}
	return nil
}

// addExtractions passes over a home that the pod's namespace may not write to. Any tenant can make up a ticket.
func (r *identities) addExtractions(ctx context.Context, n needs, pod *corev1.Pod) error {
	name := pod.Annotations[homeAnnotation]
	if name == "" {
		return nil
	}
	home, homeErr := kube.Find[api.HomeServer](ctx, r, kube.Named(name))
	namespace, err := kube.Find[corev1.Namespace](ctx, r, kube.Named(pod.Namespace))
	if home != nil && namespace != nil && homes.MayWrite(home, namespace) == nil {
		n.keys.Insert(homes.SecretKey(name))
	}
	return errors.Join(homeErr, err)
}

// concernedBy are the nodes whose needs a cache bears on.
func (r *identities) concernedBy(ctx context.Context, cache *api.CachePlacement) []string {
	pods, _ := podsByCache.List(ctx, r.pods, cache.Name) // A cache that has started does not fail.
	nodes := shareNodes(cache)
	for i := range pods {
		nodes = append(nodes, pods[i].Spec.NodeName)
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}
