package entitlement

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/component-helpers/storage/ephemeral"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/controllers/index"
)

const (
	claimField = "claim"
	cacheField = "cache"
	nodeField  = "home-user"
	// homeAnnotation is only in the cache. It is the HomeServer that a pod has a ticket for.
	homeAnnotation = "home"
)

var (
	podsByClaim     = index.New(&corev1.PodList{}, claimField, claimsOf)
	podsByCache     = index.New(&corev1.PodList{}, cacheField, cachesOf)
	homeUsersByNode = index.New(&corev1.PodList{}, nodeField, nodeOfHomeUser)
)

// +kubebuilder:rbac:groups="",resources=pods,verbs=list;watch

// watchPods returns a cache of every pod that is bound to a node and has not ended.
func watchPods(ctx context.Context, mgr manager.Manager) (cache.Cache, error) {
	pods, err := cache.New(mgr.GetConfig(), cache.Options{
		HTTPClient: mgr.GetHTTPClient(), Scheme: mgr.GetScheme(), Mapper: mgr.GetRESTMapper(),
		DefaultFieldSelector: fields.ParseSelectorOrDie("spec.nodeName!=,status.phase!=Succeeded,status.phase!=Failed"),
		DefaultTransform: func(item any) (any, error) {
			if pod, ok := item.(*corev1.Pod); ok {
				*pod = trim(pod)
			}
			return item, nil
		},
	})
	if err != nil {
		return nil, err
	}
	for field, keys := range map[string]func(*corev1.Pod) []string{claimField: claimsOf, cacheField: cachesOf, nodeField: nodeOfHomeUser} {
		err = errors.Join(err, pods.IndexField(ctx, &corev1.Pod{}, field, func(pod client.Object) []string { return keys(pod.(*corev1.Pod)) }))
	}
	return pods, errors.Join(err, mgr.Add(pods))
}

// trim keeps only what entitles a pod's node to something.
func trim(pod *corev1.Pod) corev1.Pod {
	kept := corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: pod.Namespace, Name: pod.Name, UID: pod.UID, ResourceVersion: pod.ResourceVersion}}
	// A kubelet makes such a pod itself.
	if metav1.HasAnnotation(pod.ObjectMeta, corev1.MirrorPodAnnotationKey) {
		return kept
	}
	kept.Spec.NodeName = pod.Spec.NodeName
	for _, v := range pod.Spec.Volumes {
		switch {
		case v.PersistentVolumeClaim != nil, v.CSI != nil && v.CSI.Driver == api.CacheDriverName:
			kept.Spec.Volumes = append(kept.Spec.Volumes, v)
		case v.Ephemeral != nil:
			claim := &corev1.PersistentVolumeClaimVolumeSource{ClaimName: ephemeral.VolumeClaimName(pod, &v)}
			kept.Spec.Volumes = append(kept.Spec.Volumes, corev1.Volume{VolumeSource: corev1.VolumeSource{PersistentVolumeClaim: claim}})
		}
	}
	for _, container := range pod.Spec.Containers {
		for _, variable := range container.Env {
			if variable.Name != extract.TicketVariable {
				continue
			}
			if ticket, err := extract.ReadTicket(variable.Value); err == nil {
				kept.Annotations = map[string]string{homeAnnotation: ticket.Home}
			}
		}
	}
	return kept
}

func cachesOf(pod *corev1.Pod) (caches []string) {
	for _, v := range pod.Spec.Volumes {
		if v.CSI != nil {
			caches = append(caches, v.CSI.VolumeAttributes[api.CacheAttribute])
		}
	}
	return caches
}

// nodeOfHomeUser is nil unless the pod mounts a cache or extracts a file.
func nodeOfHomeUser(pod *corev1.Pod) []string {
	if len(cachesOf(pod)) == 0 && pod.Annotations[homeAnnotation] == "" {
		return nil
	}
	return []string{pod.Spec.NodeName}
}

// claimsOf gives each as namespace/name.
func claimsOf(pod *corev1.Pod) (claims []string) {
	for _, v := range pod.Spec.Volumes {
		if claim := v.PersistentVolumeClaim; claim != nil {
			claims = append(claims, types.NamespacedName{Namespace: pod.Namespace, Name: claim.ClaimName}.String())
		}
	}
	return claims
}
