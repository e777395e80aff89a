// Package booking finds room for a volume and reserves it in the ledger: at admission,
// for growth, for another contract, and for each attach of a shared volume. It writes only
// the ledger. What it adds to the placement in hand counts once the caller has written that.
package booking

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/storagequota"
	"github.com/sluice-storage/sluice/internal/volume"
)

// A Reserver reads the cache, and writes the ledger.
type Reserver struct {
	client.Reader
	Ledger ledger.Ledger
	// Load governs bids.
	Load hotspot.Config

	// promised is set where the floors in force are allowed on a backend that has no others of the tenant's.
	promised bool
}

// Moving is r for moving p under the contract in force. A volume that is by itself beyond the
// allowance where it is would fit nowhere else. Any other keeps to the allowance.
func (r *Reserver) Moving(p *api.VolumePlacement, from volume.Replicas) *Reserver {
	var backends []*api.StorageBackend
	for _, each := range from {
		if each.StorageBackend != nil {
			backends = append(backends, each.StorageBackend)
		}
	}
	moving := *r
	moving.promised = admission.BeyondAllowance(inventory.Contract(p, p.Spec.Contract).Booking(), backends)
	return &moving
}

// within is r for what p's tenant asks, which must keep to its allowance.
func (r *Reserver) within(ctx context.Context, p *api.VolumePlacement) (_ *Reserver, err error) {
	confined := *r
	if confined.Ledger.Tenant, err = inventory.TenantOf(ctx, r, p); r.promised {
		confined.Ledger.Tenant = confined.Ledger.Tenant.Attaching(p.Spec.Contract, api.AccessWrite)
	}
	return &confined, err
}

// Admit reserves room for all of a new volume's replicas and adds them to p, or
// returns the refusal.
func (r *Reserver) Admit(ctx context.Context, p *api.VolumePlacement) (*metav1.Condition, error) {
	contract := p.Spec.Contract
	chosen, refusal, err := r.Choose(ctx, p, contract, nil)
	if refusal != nil || err != nil {
		return refusal, err
	}
	size := placement.Bytes(p.Spec.Size.Value())
	if why, err := r.Storage(p).CheckVolume(ctx, p, size); err != nil {
		return nil, err
	} else if why != "" {
		return new(kube.Condition(api.ConditionAdmitted, false, api.ReasonQuotaExceeded, fmt.Sprintf("cannot reserve %v: %s", size, why))), nil
	}
	if refusal, err := r.charge(ctx, p, contract); refusal != nil || err != nil {
		return refusal, err
	}
	p.Spec.PlacedFor = p.UID
	return nil, r.Adopt(ctx, p, contract, chosen)
}

// Choose returns the set that keeps a contract, with as many of the current
// replicas as can be. The tenant has chosen the contract, so the set keeps to its allowance.
func (r *Reserver) Choose(ctx context.Context, p *api.VolumePlacement, contract api.Contract, current volume.Replicas) ([]placement.Backend, *metav1.Condition, error) {
	r, err := r.within(ctx, p)
	if err != nil {
		return nil, nil, err
	}
	others, invalid, err := r.Candidates(ctx, p, contract)
	if invalid != nil || err != nil {
		return nil, invalid, err
	}
	held, err := inventory.Backends(ctx, r, p, current)
	if err != nil {
		return nil, nil, err
	}
	others = slices.DeleteFunc(others, func(b placement.Backend) bool { return inventory.Includes(held, b.Name) })
	var chosen []placement.Backend
	var refusal *placement.Refusal
	if len(p.Spec.Replicas) == 0 {
		chosen, refusal = placement.Admit(inventory.Contract(p, contract), others, p.Spec.PreferredNode)
	} else {
		chosen, refusal = placement.Mend(inventory.Contract(p, contract), held, others)
	}
	if refusal != nil {
		return nil, Refused(refusal), nil
	}
	if refusal := inventory.CheckLocations(p, len(NewOnes(p, chosen))); refusal != nil {
		return nil, refusal, nil
	}
	return chosen, nil, nil
}

// Adopt makes a set the one that p keeps. The replicas that it leaves out serve
// on until it is in sync, and extra ones for as long as they are of use.
func (r *Reserver) Adopt(ctx context.Context, p *api.VolumePlacement, contract api.Contract, set []placement.Backend) error {
	r, err := r.within(ctx, p)
	if err != nil {
		return err
	}
	for _, at := range p.Spec.Replicas {
		if inventory.Includes(set, at.Backend) {
			volume.SetPhase(p, at.Backend, volume.Required)
		} else if volume.ReplicaPhaseOf(p, at) == volume.Required {
			volume.SetPhase(p, at.Backend, volume.Superseded)
		}
	}
	SetCopies(p, contract, len(set))
	return r.Reserve(ctx, p, contract, NewOnes(p, set))
}

// SetCopies records how many replicas p keeps, where that is more than the contract's least.
func SetCopies(p *api.VolumePlacement, contract api.Contract, copies int) {
	p.Spec.Copies = 0
	if int32(copies) > contract.Replicas.Min {
		p.Spec.Copies = int32(copies)
	}
}

// Reserve takes the reservations and adds the replicas to p. They count only
// once p has been written, at the generation that it has now.
func (r *Reserver) Reserve(ctx context.Context, p *api.VolumePlacement, contract api.Contract, chosen []placement.Backend) error {
	for _, each := range chosen {
		var b api.StorageBackend
		if err := r.Get(ctx, kube.Named(each.Name), &b); err != nil {
			return err
		}
		if err := r.Ledger.Reserve(ctx, ledger.Backend{StorageBackend: &b}, p, inventory.Contract(p, contract).Booking()); err != nil {
			return err
		}
		replica := api.ReplicaLocation{Backend: b.Name, Node: b.Spec.Disk.Node}
		Describe(&replica, &b, contract)
		p.Spec.Replicas = append(p.Spec.Replicas, replica)
	}
	return nil
}

// Describe copies into a replica what an engine needs to know of its backend, so
// that no agent need watch other nodes' backends.
func Describe(replica *api.ReplicaLocation, b *api.StorageBackend, contract api.Contract) {
	if b.Status.Address != "" {
		replica.Address = b.Status.Address
	}
	if b.Spec.S3 != nil {
		place := b.Place()
		if replica.S3 != nil && !b.Proven() {
			// A slip in a CA bundle or a proxy must not cut engines off.
			place.Route = replica.S3.Route
		}
		replica.S3 = &api.BucketReplica{Bucket: place, Rates: api.Floor(admission.Rates(b))}
	}
	replica.Cost, replica.Latency = b.Spec.Cost, nil
	if contract.Latency != nil {
		replica.Latency = admission.ReadLatency(b, time.Now())
	}
}

// Candidates are the backends that match a contract, as the policy sees them.
// It returns a refusal if the selector is malformed.
func (r *Reserver) Candidates(ctx context.Context, p *api.VolumePlacement, contract api.Contract) ([]placement.Backend, *metav1.Condition, error) {
	selector, err := admission.Selector(contract)
	if err != nil {
		return nil, new(kube.Condition(api.ConditionAdmitted, false, api.ReasonInvalidSelector, fmt.Sprintf("%.500v", err))), nil
	}
	var all api.StorageBackendList
	if err := r.List(ctx, &all, client.UnsafeDisableDeepCopy); err != nil {
		return nil, nil, err
	}
	backends := make([]placement.Backend, 0, len(all.Items))
	for i := range all.Items {
		if !admission.Matches(selector, &all.Items[i]) {
			continue
		}
		view, err := r.View(ctx, p, inventory.Contract(p, contract), &all.Items[i])
		if err != nil {
			return nil, nil, err
		}
		backends = append(backends, view)
	}
	return backends, nil, nil
}

// View leaves p's own reservation out of b's room, so that what an interrupted
// attempt has reserved is still there for it.
func (r *Reserver) View(ctx context.Context, p *api.VolumePlacement, contract placement.Contract, b *api.StorageBackend) (placement.Backend, error) {
	located, err := inventory.Locate(ctx, r, b, p.Name)
	if err == nil {
		err = inventory.Confine(ctx, r, r.Ledger.Tenant, &located.Room, b.Name, p.Name)
	}
	prospect, errNode := inventory.Prospect(ctx, r, b)
	return inventory.Offer(p, contract, b, located, r.Load.Weights).On(prospect), errors.Join(err, errNode)
}

// NewOnes are those of a set on which p has no replica.
func NewOnes(p *api.VolumePlacement, set []placement.Backend) []placement.Backend {
	return slices.DeleteFunc(slices.Clone(set), func(b placement.Backend) bool { return volume.HasReplica(p, b.Name) })
}

// Refused is a refusal as the condition Admitted.
func Refused(refusal *placement.Refusal) *metav1.Condition {
	return new(kube.Condition(api.ConditionAdmitted, false, admission.Reason(refusal.Lack), refusal.Message))
}

// Storage is that of p's namespace.
func (r *Reserver) Storage(p *api.VolumePlacement) storagequota.Counter {
	return storagequota.Counter{Namespace: storagequota.NamespaceOf(p), Cache: r, Live: r.Ledger.Live}
}

// QuotasOf are the quotas of p's namespace. They are the cache's own.
func (r *Reserver) QuotasOf(ctx context.Context, p *api.VolumePlacement) ([]ledger.Quota, error) {
	if p == nil || p.Spec.Claim == nil {
		return nil, nil
	}
	var list api.QoSQuotaList
	err := r.List(ctx, &list, client.InNamespace(p.Spec.Claim.Namespace), client.UnsafeDisableDeepCopy)
	quotas := make([]ledger.Quota, len(list.Items))
	for i := range list.Items {
		quotas[i].QoSQuota = &list.Items[i]
	}
	return quotas, err
}

// charge reserves a contract's floors in every quota of p's namespace, or
// returns the refusal.
func (r *Reserver) charge(ctx context.Context, p *api.VolumePlacement, contract api.Contract) (*metav1.Condition, error) {
	quotas, err := r.QuotasOf(ctx, p)
	if err != nil || admission.Floors(contract) == (placement.Resources{}) {
		return nil, err
	}
	readers := ledger.Readers(p.Spec.Grants)
	if refusal := auction.CheckQuotas(quotas, p, contract, readers); refusal != nil {
		return Refused(refusal), nil
	}
	for _, q := range quotas {
		if err := r.Ledger.Reserve(ctx, q, p, ledger.Charge(contract, readers)); err != nil {
			return nil, err
		}
	}
	return nil, nil
}
