package inventory

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// drainTaints are the taints that come before a drain, with or without a cordon.
var drainTaints = map[string]placement.Stay{
	"karpenter.sh/disrupted":         placement.Departing,
	"karpenter.sh/disruption":        placement.Departing, // before Karpenter 1.0
	"ToBeDeletedByClusterAutoscaler": placement.Departing,
	// An upgrade of an EKS node group puts it on all the old nodes at once.
	"eks.amazonaws.com/nodegroup": placement.Cordoned,
}

// StayOfTaint is what one taint says of its node's future.
func StayOfTaint(taint corev1.Taint) placement.Stay {
	// Users give that key to their own taints too.
	if stay := drainTaints[taint.Key]; stay != placement.Cordoned || taint.Value == "unschedulable" {
		return stay
	}
	return placement.Staying
}

// StayOf is what a Node, which may be nil, says of its own future.
func StayOf(node *corev1.Node) placement.Stay {
	if node == nil || kube.Deleting(node) {
		return placement.Departing
	}
	stay := placement.Staying
	if node.Spec.Unschedulable {
		stay = placement.Cordoned
	}
	for _, taint := range node.Spec.Taints {
		stay = max(stay, StayOfTaint(taint))
	}
	return stay
}

// StayOn is StayOf for a node's name, which is empty for a bucket.
func StayOn(ctx context.Context, from client.Reader, name string) (placement.Stay, error) {
	if name == "" {
		return placement.Staying, nil
	}
	var node corev1.Node
	if err := from.Get(ctx, kube.Named(name), &node, client.UnsafeDisableDeepCopy); err != nil {
		return placement.Departing, client.IgnoreNotFound(err)
	}
	return StayOf(&node), nil
}

// Prospect is what a new replica on b could expect of its node. A drain that has
// been called off does not count, or two such nodes would each wait for the other.
func Prospect(ctx context.Context, c client.Reader, b *api.StorageBackend) (placement.Stay, error) {
	stay, err := StayOn(ctx, c, b.Spec.Disk.Node)
	if stay == placement.Staying {
		return stay, err
	}
	return max(stay, volume.DrainOf(b)), err
}

// NodeMetadata stands for a Node. Only its labels are wanted, and the rest is large.
func NodeMetadata() *metav1.PartialObjectMetadata {
	return &metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Node"}}
}

// NodeExists reports whether there is a Node of a name.
func NodeExists(ctx context.Context, from client.Reader, name string) (bool, error) {
	err := from.Get(ctx, kube.Named(name), NodeMetadata())
	return err == nil, client.IgnoreNotFound(err)
}
