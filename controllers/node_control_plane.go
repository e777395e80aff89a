package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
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
func (r *nodeReconciler) followRole(ctx context.Context, node *corev1.Node, b *api.StorageBackend) error {
	closed := isDefault(b) && b.Spec.Disk.Node == node.Name && keptForControlPlane(node)
	if closed && !kube.Deleting(b) && len(b.Status.Reservations) == 0 && b.Status.Space != nil && b.Status.Space.Unnamed.IsZero() && !r.stillNamed(ctx, b.Name) {
		return kube.DeleteUnchanged(ctx, r, b)
	}
	return r.PatchMetadata(ctx, b, func(_ client.Object, label string) bool {
		had := metav1.HasLabel(b.ObjectMeta, label)
		if delete(b.Labels, label); closed {
			b.Labels[label] = "true"
		}
		return had != closed
	}, api.ControlPlaneLabel)
}

// stillNamed reports whether a volume has a replica on a backend, whose object may have been lost with its CRD.
func (r *nodeReconciler) stillNamed(ctx context.Context, backend string) bool {
	return len(r.placementsIn(ctx, placementsByBackend, backend)) > 0
}

func isDefault(b *api.StorageBackend) bool { return b.Labels[api.DefaultBackendLabel] == "true" }
