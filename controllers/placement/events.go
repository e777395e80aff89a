package placement

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// A notice is an event on a placement and its QoSVolume.
type notice struct{ kind, reason, note string }

func (v *verdict) note(reason, format string, args ...any) {
	v.events = append(v.events, notice{corev1.EventTypeNormal, reason, fmt.Sprintf(format, args...)})
}

// tell leaves an event on p, and on its QoSVolume for the tenant to see.
func (r *reconciler) tell(ctx context.Context, p *api.VolumePlacement, n notice) {
	r.Event(p, n.kind, n.reason, "Place", n.note)
	if p.Spec.Claim == nil {
		return
	}
	if v, _ := kube.Find[api.QoSVolume](ctx, r, p.ClaimKey()); v != nil && v.Status.Placement == p.Name {
		r.Event(v, n.kind, n.reason, "Place", n.note)
	}
}

func (r *reconciler) announceReplicas(before, after *api.VolumePlacement) {
	if len(before.Spec.Replicas) == 0 {
		return
	}
	for _, now := range after.Spec.Replicas {
		if !volume.HasReplica(before, now.Backend) && !now.Extra {
			r.Event(after, corev1.EventTypeNormal, "ReplicaAdded", "AddReplica",
				fmt.Sprintf("a replica is added on %s, as one of the %d that keep the contract", now.Backend, volume.Copies(after)))
		}
	}
	for _, was := range before.Spec.Replicas {
		now := volume.Location(after, was.Backend)
		kept := now != nil && !volume.ReplicaPhaseOf(after, *now).GivenUp()
		if !volume.ReplicaPhaseOf(before, was).GivenUp() && !kept && !volume.Deleting(after) {
			r.Event(after, corev1.EventTypeNormal, "ReplicaRetired", "RetireReplica",
				fmt.Sprintf("the replica on %s is given up; its image is removed once its agent can do so", was.Backend))
		}
	}
}
