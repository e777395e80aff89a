package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// mostLocations is the most replicas that an engine can have, those that are
// on their way out included.
const mostLocations = 16

// admit reserves room for all of a new volume's replicas and adds them to p, or
// returns the refusal.
func (r *placementReconciler) admit(ctx context.Context, p *api.VolumePlacement) (*metav1.Condition, error) {
	if refusal, err := r.checkSource(ctx, p); refusal != nil || err != nil {
		return refusal, err
	}
	contract := p.Spec.Contract
	chosen, refusal, err := r.choose(ctx, p, contract, nil)
	if refusal != nil || err != nil {
		return refusal, err
	}
	if refusal, err := r.charge(ctx, p, contract); refusal != nil || err != nil {
		return refusal, err
	}
	p.Spec.PlacedFor = p.UID
	return nil, r.adopt(ctx, p, contract, chosen)
}

// choose returns the set that keeps a contract, with as many of the current
// replicas as can be.
func (r *placementReconciler) choose(ctx context.Context, p *api.VolumePlacement, contract api.Contract, current []replica) ([]placement.Backend, *metav1.Condition, error) {
	others, invalid, err := r.candidates(ctx, p, contract)
	if invalid != nil || err != nil {
		return nil, invalid, err
	}
	held, err := r.backendsOf(ctx, p, current)
	if err != nil {
		return nil, nil, err
	}
	others = slices.DeleteFunc(others, func(b placement.Backend) bool { return includes(held, b.Name) })
	var chosen []placement.Backend
	var refusal *placement.Refusal
	if len(p.Spec.Replicas) == 0 {
		chosen, refusal = placement.Admit(contractOf(p, contract), others, p.Spec.PreferredNode)
	} else {
		chosen, refusal = placement.Mend(contractOf(p, contract), held, others)
	}
	if refusal != nil {
		return nil, refused(refusal), nil
	}
	if refusal := checkLocations(p, len(newOnes(p, chosen))); refusal != nil {
		return nil, refusal, nil
	}
	return chosen, nil, nil
}

func checkLocations(p *api.VolumePlacement, more int) *metav1.Condition {
	if len(p.Spec.Replicas)+more <= mostLocations {
		return nil
	}
	return new(kube.Condition(api.ConditionAdmitted, false, api.ReasonTooFewBackends, fmt.Sprintf(
		"the volume has %d replicas, with those that wait to be removed, and may have %d. Bring their nodes back, or delete their Nodes.",
		len(p.Spec.Replicas), mostLocations)))
}

// adopt makes a set the one that p keeps. The replicas that it leaves out serve
// on until it is in sync, and extra ones for as long as they are of use.
func (r *placementReconciler) adopt(ctx context.Context, p *api.VolumePlacement, contract api.Contract, set []placement.Backend) error {
	for i := range p.Spec.Replicas {
		if replica := &p.Spec.Replicas[i]; includes(set, replica.Backend) {
			replica.Superseded, replica.Extra = false, false
		} else if !replica.Extra {
			replica.Superseded = true
		}
	}
	setCopies(p, contract, len(set))
	return r.reserve(ctx, p, contract, newOnes(p, set))
}

func setCopies(p *api.VolumePlacement, contract api.Contract, copies int) {
	p.Spec.Copies = 0
	if int32(copies) > contract.Replicas.Min {
		p.Spec.Copies = int32(copies)
	}
}

// reserve takes the reservations and adds the replicas to p. They count only
// once p has been written, at the generation that it has now.
func (r *placementReconciler) reserve(ctx context.Context, p *api.VolumePlacement, contract api.Contract, chosen []placement.Backend) error {
	for _, each := range chosen {
		var b api.StorageBackend
		if err := r.Get(ctx, kube.Named(each.Name), &b); err != nil {
			return err
		}
		if err := r.ledger.Reserve(ctx, ledger.Backend{StorageBackend: &b}, p, contractOf(p, contract).Booking()); err != nil {
			return err
		}
		replica := api.ReplicaLocation{Backend: b.Name, Node: b.Spec.Disk.Node}
		describe(&replica, &b, contract)
		p.Spec.Replicas = append(p.Spec.Replicas, replica)
	}
	return nil
}

// describe copies into a replica what an engine needs to know of its backend, so
// that no agent need watch other nodes' backends.
func describe(replica *api.ReplicaLocation, b *api.StorageBackend, contract api.Contract) {
	if b.Status.Address != "" {
		replica.Address = b.Status.Address
	}
	if b.Spec.S3 != nil {
		replica.S3 = &api.BucketReplica{Bucket: placeOf(b), Rates: api.Floor(admission.Rates(b))}
	}
	replica.Cost, replica.Latency = b.Spec.Cost, nil
	if contract.Latency != nil {
		replica.Latency = admission.ReadLatency(b, time.Now())
	}
}

// candidates are the backends that match a contract, as the policy sees them.
// It returns a refusal if the selector is malformed.
func (r *placementReconciler) candidates(ctx context.Context, p *api.VolumePlacement, contract api.Contract) ([]placement.Backend, *metav1.Condition, error) {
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
		view, err := r.view(ctx, p, contractOf(p, contract), &all.Items[i])
		if err != nil {
			return nil, nil, err
		}
		backends = append(backends, view)
	}
	return backends, nil, nil
}

// backendsOf are those of some replicas' backends that exist, as the policy sees them.
func (c cluster) backendsOf(ctx context.Context, p *api.VolumePlacement, replicas []replica) ([]placement.Backend, error) {
	var backends []placement.Backend
	for _, each := range replicas {
		if each.backend == nil {
			continue
		}
		b, err := c.locate(ctx, each.backend, p.Name)
		if err != nil {
			return nil, err
		}
		backends = append(backends, b)
	}
	return backends, nil
}

// view leaves p's own reservation out of b's room, so that what an interrupted
// attempt has reserved is still there for it.
func (r *placementReconciler) view(ctx context.Context, p *api.VolumePlacement, contract placement.Contract, b *api.StorageBackend) (placement.Backend, error) {
	located, err := r.locate(ctx, b, p.Name)
	prospect, errNode := r.prospectOf(ctx, b)
	return offerFor(p, contract, b, located, r.moves.Weights).On(prospect), errors.Join(err, errNode)
}

// locate is b in its zone, with one volume's reservation left out of its room.
func (c cluster) locate(ctx context.Context, b *api.StorageBackend, volume string) (placement.Backend, error) {
	node := nodeMetadata()
	if b.Spec.S3 == nil {
		if err := c.Get(ctx, kube.Named(b.Spec.Disk.Node), node); client.IgnoreNotFound(err) != nil {
			return placement.Backend{}, err
		}
	}
	others, err := c.onDeviceOf(ctx, b)
	return admission.Among(b, others, node.Labels[corev1.LabelTopologyZone], volume), err
}

// offerFor adds b's bid for a new replica of p, or why it takes none.
func offerFor(p *api.VolumePlacement, contract placement.Contract, b *api.StorageBackend, located placement.Backend, weights bidding.Weights) placement.Backend {
	offer := admission.Offer(b, located, contract, weights)
	switch at := locationOf(p, b.Name); {
	case offer.Unfit != "":
	case b.Spec.S3 != nil && p.Spec.Snapshot != nil:
		offer.Unfit = "is in S3, where a snapshot can have no replica"
	case readiness(b) != api.ReasonAvailable:
		offer.Unfit = fmt.Sprintf("is not Ready (%s)", readiness(b))
	case at != nil && (at.Retiring || at.Superseded):
		offer.Unfit = "has a replica that is given up"
	case at != nil:
		offer.Unfit = "has a replica already"
	}
	return offer
}

// selects reports whether a contract's selector matches b.
func selects(contract api.Contract, b *api.StorageBackend) bool {
	selector, err := admission.Selector(contract)
	return err == nil && admission.Matches(selector, b)
}

func includes(set []placement.Backend, name string) bool {
	return slices.ContainsFunc(set, func(b placement.Backend) bool { return b.Name == name })
}

func newOnes(p *api.VolumePlacement, set []placement.Backend) []placement.Backend {
	return slices.DeleteFunc(slices.Clone(set), func(b placement.Backend) bool { return hasReplica(p, b.Name) })
}

// contractOf is p under a contract, as a new replica would have to carry it.
func contractOf(p *api.VolumePlacement, c api.Contract) placement.Contract {
	contract := admission.Contract(p.Spec.Size.Value(), p.Spec.ReadOnlyMany, c)
	contract.Copy, contract.Kept = p.Spec.Source != nil, int(p.Spec.Copies)
	contract.InForce = len(p.Spec.Replicas) > 0 && ptr.Equal(c.Latency, p.Spec.Contract.Latency)
	return contract.Carrying(writers(p.Spec.Grants))
}

// copiesOf is the number of replicas that p keeps in sync.
func copiesOf(p *api.VolumePlacement) int {
	return int(max(p.Spec.Copies, p.Spec.Contract.Replicas.Min))
}

func refused(refusal *placement.Refusal) *metav1.Condition {
	return new(kube.Condition(api.ConditionAdmitted, false, admission.Reason(refusal.Lack), refusal.Message))
}
