package placement

import (
	"context"
	"fmt"
	"slices"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
	policy "github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// trim drops at most one replica of a volume that has more than it needs.
func (r *mover) trim(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, v *verdict) error {
	extras := replicas.Where(volume.Replica.Extra)
	if len(extras) == 0 {
		p.Spec.History.ColdSince = nil
		return nil
	}
	if len(replicas.Lagging()) > 0 || replicas.Any(func(each volume.Replica) bool { return each.Required() && each.Stay() >= policy.Drained }) {
		// One of them may have to stand in.
		return nil
	}
	for _, each := range slices.Backward(extras) {
		if why := r.unsuited(p, replicas, each); why != "" {
			volume.SetPhase(p, each.Backend, volume.Superseded)
			v.note("ReplicaDropped", "the extra replica on %s is dropped, because %s", each.Backend, why)
			return nil
		}
	}
	return r.cool(ctx, p, replicas, v)
}

// unsuited says why an extra replica is to go whatever its load, or is empty.
func (r *mover) unsuited(p *api.VolumePlacement, replicas volume.Replicas, extra volume.Replica) string {
	most := inventory.Contract(p, p.Spec.Contract).MaxReplicas
	switch {
	case !p.Spec.ReadOnlyMany:
		return "the others keep the contract"
	case extra.StorageBackend == nil || r.timeouts.Overdue(p, extra, time.Now()):
		return "it " + extra.Why
	case !inventory.Selects(p.Spec.Contract, extra.StorageBackend):
		return "it no longer matches backendSelector"
	case replicas.Any(func(each volume.Replica) bool { return each.Required() && each.Node == extra.Node }):
		return "another replica is on its node"
	case len(replicas.Where(func(each volume.Replica) bool { return !each.Phase.Leaving() })) > most:
		return fmt.Sprintf("replicas.max is %d", most)
	}
	return ""
}

// cool drops a replica that has long been cold.
func (r *mover) cool(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, v *verdict) error {
	bidders, err := auction.Bidders(ctx, r, p, replicas, r.room.Load.Weights)
	if err != nil {
		return err
	}
	set, err := inventory.Backends(ctx, r, p, replicas.Where(volume.Replica.Settled))
	if err != nil {
		return err
	}
	load := auction.Load(p, bidders, p.Spec.Grants)
	load.Allows = func(_, remove string) bool {
		return policy.CanBecome(inventory.Contract(p, p.Spec.Contract), set, inventory.Without(set, remove))
	}
	cooling := r.room.Load.Cool(time.Now(), load)
	v.again = kube.Sooner(v.again, cooling.Wait)
	if cooling.Drop != "" {
		if refusal, err := r.release(ctx, p, replicas, cooling.Drop); refusal != nil || err != nil {
			return err
		}
		v.note("ReplicaDropped", "the replica on %s is dropped, because %s", cooling.Drop, cooling.Why)
	}
	auction.Remember(p, cooling.Memory)
	return nil
}
