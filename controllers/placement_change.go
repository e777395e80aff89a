package controllers

import (
	"cmp"
	"context"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// requestOf is the contract that an admitted volume asks to change to, or nil.
func requestOf(p *api.VolumePlacement) *api.Contract {
	return cmp.Or(p.Spec.RequestedByClass, p.Spec.Requested)
}

// change puts a requested contract in force, if its floors fit on the backends
// that the volume has and some set keeps the rest of it. Otherwise it returns the
// refusal, and changes nothing.
func (r *placementReconciler) change(ctx context.Context, p *api.VolumePlacement, replicas []replica) (*metav1.Condition, error) {
	next := *requestOf(p)
	contract := contractOf(p, next)
	replicas = those(replicas, func(each replica) bool { return !each.Retiring && each.backend != nil })
	backends, err := r.backendsOf(ctx, p, replicas)
	if err != nil {
		return nil, err
	}
	var held []placement.Held
	for i, each := range replicas {
		held = append(held, placement.Held{
			Backend: backends[i], Booking: ledger.Backend{StorageBackend: each.backend}.Owed(p), Attaches: attachesOn(p.Spec.Grants, each.Backend),
		})
	}
	if refusal := placement.Keep(contract, held); refusal != nil {
		return refused(refusal), nil
	}
	var set []placement.Backend
	if !admission.SameSetServes(p.Spec.Contract, next) {
		var refusal *metav1.Condition
		if set, refusal, err = r.choose(ctx, p, next, stillSelected(p, next, replicas)); refusal != nil || err != nil {
			return refusal, err
		}
	}

	if refusal, err := r.charge(ctx, p, next); refusal != nil || err != nil {
		return refusal, err
	}
	for i, each := range replicas {
		if err := r.ledger.Reserve(ctx, ledger.Backend{StorageBackend: each.backend}, p, contract.Carrying(held[i].Attaches).Booking()); err != nil {
			return nil, err
		}
	}
	if set != nil {
		if err := r.adopt(ctx, p, next, set); err != nil {
			return nil, err
		}
	}
	p.Spec.Contract, p.Spec.Requested, p.Spec.RequestedByClass = next, nil, nil
	return nil, nil
}

// stillSelected leaves out the replicas that a new selector does not match. A
// backend whose labels alone have changed keeps its replicas.
func stillSelected(p *api.VolumePlacement, next api.Contract, replicas []replica) []replica {
	selector, err := admission.Selector(next)
	unchanged := equality.Semantic.DeepEqual(p.Spec.Contract.BackendSelector, next.BackendSelector)
	return those(replicas, func(each replica) bool {
		if each.Retiring || each.backend == nil || each.Extra && !each.inSync() || err != nil {
			return false
		}
		return unchanged && !each.Superseded || admission.Matches(selector, each.backend)
	})
}
