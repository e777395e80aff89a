package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	typedcorev1 "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/watch"
)

// cluster is the agent's access to the API server.
type cluster struct {
	// client has no cache.
	client client.Client
	core   typedcorev1.CoreV1Interface
	source watch.Source
}

// newCluster makes no request, so it works with the API server down.
func newCluster(config *rest.Config) (*cluster, error) {
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), coordinationv1.AddToScheme(scheme), api.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	kinds := meta.NewDefaultRESTMapper(nil)
	kinds.Add(corev1.SchemeGroupVersion.WithKind("Namespace"), meta.RESTScopeRoot)
	kinds.Add(corev1.SchemeGroupVersion.WithKind("Node"), meta.RESTScopeRoot)
	kinds.Add(corev1.SchemeGroupVersion.WithKind("Pod"), meta.RESTScopeNamespace)
	kinds.Add(coordinationv1.SchemeGroupVersion.WithKind("Lease"), meta.RESTScopeNamespace)
	kinds.Add(api.GroupVersion.WithKind("CachePlacement"), meta.RESTScopeRoot)
	kinds.Add(api.GroupVersion.WithKind("HomeServer"), meta.RESTScopeRoot)
	kinds.Add(api.GroupVersion.WithKind("NodeIdentity"), meta.RESTScopeRoot)
	kinds.Add(api.GroupVersion.WithKind("OrphanedImage"), meta.RESTScopeRoot)
	kinds.Add(api.GroupVersion.WithKind("QoSVolume"), meta.RESTScopeNamespace)
	kinds.Add(api.GroupVersion.WithKind("StorageBackend"), meta.RESTScopeRoot)
	kinds.Add(api.GroupVersion.WithKind("VolumePlacement"), meta.RESTScopeRoot)

	// A flush can wait for a change of the in-sync set, which must not queue here
	// behind other requests. The server's own fairness still applies.
	config = rest.CopyConfig(config)
	config.QPS = -1
	transport, err := rest.HTTPClientFor(config)
	if err != nil {
		return nil, fmt.Errorf("setting up the Kubernetes client: %w", err)
	}
	c := &cluster{}
	if c.client, err = client.New(config, client.Options{HTTPClient: transport, Scheme: scheme, Mapper: kinds}); err != nil {
		return nil, err
	}
	if c.core, err = typedcorev1.NewForConfigAndClient(config, transport); err != nil {
		return nil, err
	}
	c.source, err = watch.NewSource(config, transport, scheme)
	return c, err
}

func (c *cluster) podWanted(ctx context.Context, namespace, name, uid string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	pod, err := kube.Find[corev1.Pod](ctx, c.client, client.ObjectKey{Namespace: namespace, Name: name})
	return pod != nil && string(pod.UID) == uid && pod.DeletionTimestamp == nil && !kube.PodEnded(pod), err
}
