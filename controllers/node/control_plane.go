package node

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/kube"
)

// controlPlaneRoles are the keys of such a node's label and taint: kubeadm's, its earlier one, and RKE's.
var controlPlaneRoles = []string{
	"node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master",
	"node-role.kubernetes.io/controlplane", "node-role.kubernetes.io/etcd",
}

// keptForControlPlane reports whether a node is of the control plane, and runs no workloads.
func keptForControlPlane(node *corev1.Node) bool {
	labelled := slices.ContainsFunc(controlPlaneRoles, func(role string) bool { return metav1.HasLabel(node.ObjectMeta, role) })
	return slices.ContainsFunc(node.Spec.Taints, func(taint corev1.Taint) bool {
		// k3s and RKE2 keep workloads off their servers with CriticalAddonsOnly.
		return taint.Effect != corev1.TaintEffectPreferNoSchedule &&
			(slices.Contains(controlPlaneRoles, taint.Key) || labelled && taint.Key == "CriticalAddonsOnly")
	})
}

// followRole closes a default backend while its node is kept for the control plane, and removes it once it holds nothing.
func (r *reconciler) followRole(ctx context.Context, node *corev1.Node, b *api.StorageBackend) error {
	closed := b.IsDefault() && b.Spec.Disk.Node == node.Name && keptForControlPlane(node)
	if closed && !kube.Deleting(b) && len(b.Status.Reservations) == 0 && b.Status.Space != nil && b.Status.Space.Unnamed.IsZero() && !r.stillNamed(ctx, b.Name) {
		return kube.DeleteUnchanged(ctx, r, b)
	}
	return kube.Patch(ctx, r, b, func() {
		if delete(b.Labels, api.ControlPlaneLabel); closed {
			b.Labels[api.ControlPlaneLabel] = "true"
		}
	})
}

// stillNamed reports whether a volume has a replica on a backend, whose object may have been lost with its CRD.
func (r *reconciler) stillNamed(ctx context.Context, backend string) bool {
	return len(index.PlacementsByBackend.Requests(ctx, r, backend)) > 0
}
