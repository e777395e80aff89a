package placement

import (
	"context"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/controllers/placement/booking"
	"github.com/sluice-storage/sluice/internal/kube"
	policy "github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// retryForDrain is how often room is sought for a replica that only a drain calls for.
const retryForDrain = 5 * time.Second

// A replacer keeps a volume's set of replicas whole. It only adds replicas and changes
// their phases: the engine copies the data, and changes the in-sync set.
type replacer struct {
	client.Reader
	room     *booking.Reserver
	timeouts volume.Timeouts
}

// replace takes the next step towards a set that is in sync and keeps the
// contract, or returns why there is no room for it.
func (r *replacer) replace(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, v *verdict) (*metav1.Condition, error) {
	repair := volume.PlanRepair(p, replicas, r.timeouts, time.Now())
	if repair.Add {
		refusal, err := r.addReplica(ctx, p, replicas, repair)
		if refusal != nil && repair.Complete {
			// The contract holds for now, and the drain's guard tells of the refusal.
			v.again, refusal, repair.Retire = kube.Sooner(v.again, retryForDrain), nil, ""
		}
		if refusal != nil || err != nil {
			return refusal, err
		}
	}
	volume.Advance(p, replicas, repair)
	if !repair.Complete || repair.Change != (policy.Change{}) || len(repair.Set.Replicas) > repair.Set.Min {
		return nil, nil
	}
	return r.keepTargets(ctx, p, replicas)
}

// keepTargets moves a sound volume whose backends' figures no longer give its
// availability or its latency. It never moves one only because another set has
// become cheaper, so figures that swing do not make replicas do the same.
func (r *replacer) keepTargets(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas) (*metav1.Condition, error) {
	contract := p.Spec.Contract
	if contract.Availability == 0 && contract.Latency == nil {
		return nil, nil
	}
	backends, err := inventory.Backends(ctx, r, p, replicas.Where(volume.Replica.Required))
	if err != nil || policy.Meets(inventory.Contract(p, contract), backends) == nil {
		return nil, err
	}
	room := r.room.Moving(p, replicas.Where(volume.Replica.Required))
	set, refusal, err := room.Choose(ctx, p, contract, replicas.Where(func(each volume.Replica) bool { return each.Required() || each.Settled() }))
	if refusal != nil || err != nil {
		return refusal, err
	}
	return nil, room.Adopt(ctx, p, contract, set)
}

// addReplica adds one replica: one with which the contract holds if there is
// any, since any replica is better than none. It may share a node with one that is overdue.
func (r *replacer) addReplica(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, repair volume.Repair) (*metav1.Condition, error) {
	required := replicas.Where(func(each volume.Replica) bool {
		return each.Required() && each.Backend != repair.Retire && !r.timeouts.Overdue(p, each, time.Now())
	})
	if standIn := standIn(replicas, required); standIn != "" {
		volume.SetPhase(p, standIn, volume.Required)
		return nil, nil
	}
	if refusal := inventory.CheckLocations(p, 1); refusal != nil {
		return refusal, nil
	}
	others, invalid, err := r.room.Candidates(ctx, p, p.Spec.Contract)
	if invalid != nil || err != nil {
		return invalid, err
	}
	// The new one is chosen to go with those that will be there once it is in sync.
	staying, err := inventory.Backends(ctx, r, p, required.Where(func(each volume.Replica) bool {
		return each.Stay() != policy.Departing && (!repair.Set.Awaited || each.Stay() != policy.Drained)
	}))
	if err != nil {
		return nil, err
	}
	others = inventory.ApartFrom(required, others)

	contract := inventory.Contract(p, p.Spec.Contract)
	choose := func(others []policy.Backend) ([]policy.Backend, *policy.Refusal) {
		wanted, _ := policy.Mend(contract, staying, others)
		if chosen := booking.NewOnes(p, wanted); len(chosen) > 0 {
			return chosen, nil
		}
		return policy.ChooseMore(contract, others, staying)
	}
	chosen, refusal := choose(others)
	if refusal != nil && !repair.ForDrain && !repair.Set.Empty {
		chosen = policy.LastResort(staying, others, choose)
	}
	if len(chosen) == 0 {
		return booking.Refused(refusal), nil
	}
	return nil, r.room.Reserve(ctx, p, p.Spec.Contract, chosen[:1])
}

// standIn names an extra replica that can take a failed one's place beside those
// that stay, or is empty. One that is in sync comes first.
func standIn(replicas, staying volume.Replicas) string {
	extras := replicas.Where(func(each volume.Replica) bool {
		return each.Extra() && !each.Down() && each.Stay() == policy.Staying && !staying.OnNode(each.Node)
	})
	if len(extras) == 0 {
		return ""
	}
	return extras[max(slices.IndexFunc(extras, volume.Replica.InSync), 0)].Backend
}
