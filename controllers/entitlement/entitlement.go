// Package entitlement decides what each node may reach, from what no node controls: where pods
// are bound, and where replicas are placed. It writes the statuses of placements and of NodeIdentities.
package entitlement

import (
	"context"
	"errors"
	"fmt"

	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sluice-storage/sluice/internal/kube"
)

// Add needs the shared indexes.
func Add(ctx context.Context, mgr manager.Manager, c kube.Cluster) error {
	pods, err := watchPods(ctx, mgr)
	if err != nil {
		return fmt.Errorf("setting up the watch of pods: %w", err)
	}
	return errors.Join(
		(&podNodes{c, pods}).addTo(ctx, mgr),
		(&unlisted{c}).addTo(ctx, mgr),
		(&identities{Cluster: c, pods: pods}).addTo(ctx, mgr),
	)
}
