package entitlement

import (
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/shelf"
)

var volumesByClaim = index.New(&corev1.PersistentVolumeList{}, claimField, func(pv *corev1.PersistentVolume) []string {
	if index.HandleOf(pv) == "" || pv.Spec.ClaimRef == nil {
		return nil
	}
	return []string{claimOf(pv).String()}
})

func claimOf(pv *corev1.PersistentVolume) types.NamespacedName {
	return types.NamespacedName{Namespace: pv.Spec.ClaimRef.Namespace, Name: pv.Spec.ClaimRef.Name}
}

// podNodes keeps each placement's status.podNodes. It hears of a pod when the kubelet
// does, and has a queue of its own, so it is usually done before the kubelet calls the agent.
type podNodes struct {
	kube.Cluster
	pods cache.Cache
}

func (r *podNodes) addTo(ctx context.Context, mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("pod-nodes").
		For(&api.VolumePlacement{}).
		Watches(&corev1.PersistentVolume{}, kube.Wakes(index.HandleOf)).
		Watches(&corev1.PersistentVolumeClaim{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, claim client.Object) []reconcile.Request {
			return r.behind(ctx, client.ObjectKeyFromObject(claim).String())
		})).
		WatchesRawSource(source.Kind[client.Object](r.pods, &corev1.Pod{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, pod client.Object) []reconcile.Request {
			return r.behind(ctx, claimsOf(pod.(*corev1.Pod))...)
		})))
	return errors.Join(index.Add(ctx, mgr, volumesByClaim), r.Member.Share(b, ownership.Shared{
		Reconciler: kube.Each(r, r.reconcile), Workers: 4, In: index.InShards(r.Cluster, &api.VolumePlacementList{}), Untimed: true,
	}))
}

// behind names the placements of some claims.
func (r *podNodes) behind(ctx context.Context, claims ...string) (requests []reconcile.Request) {
	for _, claim := range claims {
		volumes, _ := volumesByClaim.List(ctx, r, claim) // A cache that has started does not fail.
		for i := range volumes {
			requests = append(requests, kube.Requests(index.HandleOf(&volumes[i]))...)
		}
	}
	return requests
}

func (r *podNodes) reconcile(ctx context.Context, p *api.VolumePlacement) (time.Duration, error) {
	nodes, err := r.find(ctx, p.Name)
	if err != nil || shelf.Returning(p) || slices.Equal(nodes, p.Status.PodNodes) {
		return 0, err
	}
	// A pod may be waiting, so a cache that is behind must not cost a pause.
	if p, err = kube.Find[api.VolumePlacement](ctx, r.Live, kube.Named(p.Name)); p == nil {
		return 0, err
	}
	p.Status.PodNodes = nodes
	return 0, r.Status().Update(ctx, p)
}

// find goes only by claims that are bound both ways. A tenant can name any
// PersistentVolume in a claim, and can make a claim under the name of one that has gone.
func (r *podNodes) find(ctx context.Context, volume string) (nodes []string, err error) {
	volumes, err := index.VolumesByHandle.List(ctx, r, volume)
	if err != nil {
		return nil, err
	}
	for i := range volumes {
		pv := &volumes[i]
		if pv.Spec.ClaimRef == nil {
			continue
		}
		claim, err := kube.Find[corev1.PersistentVolumeClaim](ctx, r, claimOf(pv))
		if err != nil {
			return nil, err
		}
		if claim == nil || claim.UID != pv.Spec.ClaimRef.UID || claim.Spec.VolumeName != pv.Name {
			continue
		}
		pods, err := podsByClaim.List(ctx, r.pods, claimOf(pv).String())
		if err != nil {
			return nil, err
		}
		for j := range pods {
			nodes = append(nodes, pods[j].Spec.NodeName)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes), nil
}
