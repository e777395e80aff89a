package controllers

import (
	"context"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sluice-storage/sluice/batch/workflow"
)

// Pods are created only in dry runs, and deleted only from nodes that are dead.
//
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=workflows,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=workflows/status,verbs=update
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=cacheplacements,verbs=list;watch;create;delete
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=homeservers,verbs=get;list;watch
// +kubebuilder:rbac:groups=batch,resources=jobs,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=pods,verbs=list;watch;create;delete
// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get;list;watch
// +kubebuilder:rbac:groups="",resources=resourcequotas,verbs=list;watch

func addWorkflows(ctx context.Context, mgr manager.Manager, c cluster, options Options) error {
	return workflow.Add(ctx, mgr, c.member, workflow.Config{
		Namespace: options.Namespace, Image: options.Image, AgentPort: options.AgentPort, Tick: 2 * time.Second,
	})
}
