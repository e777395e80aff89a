package booking

import (
	"context"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// Change puts a requested contract in force, if its floors fit on the backends
// that the volume has and some set keeps the rest of it. Otherwise it returns the
// refusal, and changes nothing.
func (r *Reserver) Change(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas) (*metav1.Condition, error) {
	r, err := r.within(ctx, p)
	if err != nil {
		return nil, err
	}
	tenant := r.Ledger.Tenant
	next := *volume.RequestedContract(p)
	contract := inventory.Contract(p, next)
	replicas = replicas.Where(volume.Replica.Written)
	backends, err := inventory.Backends(ctx, r, p, replicas)
	if err == nil {
		if p.Spec.ReadOnlyMany && next.Admission == p.Spec.Contract.Admission {
			// An idle replica has no booking to show for the floors that it was admitted with.
			tenant = tenant.Attaching(p.Spec.Contract, api.AccessWrite)
		}
		err = inventory.ConfineAll(ctx, r, tenant, backends, p.Name)
	}
	if err != nil {
		return nil, err
	}
	var held []placement.Held
	for i, each := range replicas {
		held = append(held, placement.Held{
			Backend: backends[i], Booking: ledger.Backend{StorageBackend: each.StorageBackend}.Owed(p), Attaches: volume.AttachesOn(p.Spec.Grants, each.Backend),
		})
	}
	if refusal := placement.Keep(contract, held); refusal != nil {
		return Refused(refusal), nil
	}
	var set []placement.Backend
	if !admission.SameSetServes(p.Spec.Contract, next) {
		var refusal *metav1.Condition
		if set, refusal, err = r.Choose(ctx, p, next, stillSelected(p, next, replicas)); refusal != nil || err != nil {
			return refusal, err
		}
	}

	if refusal, err := r.charge(ctx, p, next); refusal != nil || err != nil {
		return refusal, err
	}
	for i, each := range replicas {
		if err := r.Ledger.Reserve(ctx, ledger.Backend{StorageBackend: each.StorageBackend}, p, contract.Carrying(held[i].Attaches).Booking()); err != nil {
			return nil, err
		}
	}
	if set != nil {
		if err := r.Adopt(ctx, p, next, set); err != nil {
			return nil, err
		}
	}
	p.Spec.Contract, p.Spec.Requested, p.Spec.RequestedByClass = next, nil, nil
	return nil, nil
}

// stillSelected leaves out the replicas that a new selector does not match. A
// backend whose labels alone have changed keeps its replicas.
func stillSelected(p *api.VolumePlacement, next api.Contract, replicas volume.Replicas) volume.Replicas {
	selector, err := admission.Selector(next)
	unchanged := equality.Semantic.DeepEqual(p.Spec.Contract.BackendSelector, next.BackendSelector)
	return replicas.Where(func(each volume.Replica) bool {
		if !each.Written() || each.Location.Extra && !each.InSync() || err != nil {
			return false
		}
		return unchanged && each.Phase != volume.Superseded || admission.Matches(selector, each.StorageBackend)
	})
}
