package controllers

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
)

// cluster adds what only the reconcilers of volumes need.
type cluster struct {
	kube.Cluster
	agents *liveness.Monitor
}

// nodeMetadata stands for a Node. Only its labels are wanted, and the rest is large.
func nodeMetadata() *metav1.PartialObjectMetadata {
	return &metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Node"}}
}

func nodeExists(ctx context.Context, from client.Reader, name string) (bool, error) {
	err := from.Get(ctx, kube.Named(name), nodeMetadata())
	return err == nil, client.IgnoreNotFound(err)
}

func componentLabels(component string) map[string]string {
	return map[string]string{"app.kubernetes.io/component": component}
}
