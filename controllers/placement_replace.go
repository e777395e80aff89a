package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// replaceEmptyAfter bounds the wait for a replica of a volume that is still
// being made. There is nothing to copy, and someone is waiting for it.
const replaceEmptyAfter = 30 * time.Second

// replace takes the next step towards a set that is in sync and keeps the
// contract. It only adds replicas and marks them: the engine changes the in-sync set.
func (r *placementReconciler) replace(ctx context.Context, p *api.VolumePlacement, replicas []replica) (*metav1.Condition, error) {
	planned := those(replicas, replica.planned)
	set := r.setOf(p, planned)
	// A member that is on its way out is no part of the set, but a new one can be copied from it.
	set.Empty = set.Empty || slices.ContainsFunc(replicas, func(each replica) bool { return !each.planned() && each.inSync() })
	change := set.Next()
	if change.Add {
		if refusal, err := r.addReplica(ctx, p, replicas, set, change.Retire); refusal != nil || err != nil {
			return refusal, err
		}
	}
	complete := len(those(planned, replica.inSync)) >= copiesOf(p)
	for i, each := range replicas {
		// A replica that serves readers stays until they have their floors on others.
		serves := each.inSync() && readersOn(p.Spec.Grants, each.Backend) > 0
		if each.Backend == change.Retire || each.Superseded && !serves && (complete || len(p.Status.InSync) == 0) {
			p.Spec.Replicas[i].Retiring = true
		}
	}
	if !complete || change != (placement.Change{}) {
		return nil, nil
	}
	return r.keepTargets(ctx, p, replicas)
}

// keepTargets moves a sound volume whose backends' figures no longer give its
// availability or its latency. It never moves one only because another set has
// become cheaper, so figures that swing do not make replicas do the same.
func (r *placementReconciler) keepTargets(ctx context.Context, p *api.VolumePlacement, replicas []replica) (*metav1.Condition, error) {
	contract := p.Spec.Contract
	if contract.Availability == 0 && contract.Latency == nil {
		return nil, nil
	}
	backends, err := r.backendsOf(ctx, p, those(replicas, replica.planned))
	if err != nil || placement.Meets(contractOf(p, contract), backends) == nil {
		return nil, err
	}
	set, refusal, err := r.choose(ctx, p, contract, those(replicas, func(each replica) bool { return each.planned() || each.settled() }))
	if refusal != nil || err != nil {
		return refusal, err
	}
	return nil, r.adopt(ctx, p, contract, set)
}

func (r *placementReconciler) setOf(p *api.VolumePlacement, replicas []replica) placement.Set {
	set := placement.Set{Min: copiesOf(p), Max: max(copiesOf(p), int(p.Spec.Contract.Replicas.Max)), Empty: len(p.Status.InSync) == 0}
	for _, each := range replicas {
		health := placement.Syncing
		switch {
		case each.state == api.ReplicaInSync:
			health = placement.InSync
		case r.overdue(p, each):
			health = placement.Overdue
		case each.down():
			health = placement.Down
		}
		set.Replicas = append(set.Replicas, placement.Replica{Backend: each.Backend, Health: health})
	}
	return set
}

// overdue reports whether a replica has been out of service for too long.
func (r *placementReconciler) overdue(p *api.VolumePlacement, each replica) bool {
	outage := outageOf(p, each.Backend)
	return each.down() && outage != nil && time.Since(outage.Since.Time) >= r.patience(p, each.Backend)
}

// patience is how long one of p's replicas may be out of service.
func (r *placementReconciler) patience(p *api.VolumePlacement, backend string) time.Duration {
	if isCopy(p, backend) {
		return r.moves.GiveUpAfter
	}
	if len(p.Status.InSync) == 0 {
		return min(r.replaceAfter, replaceEmptyAfter)
	}
	return r.replaceAfter
}

// addReplica adds one replica: one with which the contract holds if there is
// any, since any replica is better than none. It may share a node with the one
// that is leaving.
func (r *placementReconciler) addReplica(ctx context.Context, p *api.VolumePlacement, replicas []replica, set placement.Set, leaving string) (*metav1.Condition, error) {
	planned := those(replicas, func(each replica) bool { return each.planned() && each.Backend != leaving })
	if standIn := standIn(replicas, planned); standIn != "" {
		locationOf(p, standIn).Extra = false
		return nil, nil
	}
	if refusal := checkLocations(p, 1); refusal != nil {
		return refusal, nil
	}
	others, invalid, err := r.candidates(ctx, p, p.Spec.Contract)
	if invalid != nil || err != nil {
		return invalid, err
	}
	staying, err := r.backendsOf(ctx, p, planned)
	if err != nil {
		return nil, err
	}
	var sound []placement.Backend
	var beside []placement.Site
	for _, b := range staying {
		beside = append(beside, b.Site)
		if !slices.Contains(set.Replicas, placement.Replica{Backend: b.Name, Health: placement.Overdue}) {
			sound = append(sound, b)
		}
	}
	others = slices.DeleteFunc(others, func(b placement.Backend) bool { return slices.Contains(beside, b.Site) })

	contract := contractOf(p, p.Spec.Contract)
	wanted, _ := placement.Mend(contract, sound, others)
	chosen := newOnes(p, wanted)
	if len(chosen) == 0 {
		var refusal *placement.Refusal
		if chosen, refusal = placement.ChooseMore(contract, others, beside, 1); refusal != nil {
			return refused(refusal), nil
		}
	}
	return nil, r.reserve(ctx, p, p.Spec.Contract, chosen[:1])
}

// standIn names an extra replica that can take a failed one's place beside those
// that stay, or is empty. One that is in sync comes first.
func standIn(replicas, staying []replica) string {
	extras := those(replicas, func(each replica) bool {
		return each.spare() && !each.down() && !slices.ContainsFunc(staying, func(other replica) bool { return each.Node != "" && other.Node == each.Node })
	})
	if len(extras) == 0 {
		return ""
	}
	return extras[max(slices.IndexFunc(extras, replica.inSync), 0)].Backend
}

// gone reports whether a replica's Node or its backend has been deleted.
func (c cluster) gone(ctx context.Context, replica api.ReplicaLocation) (bool, error) {
	for _, from := range []client.Reader{c, c.live} {
		b, err := find[api.StorageBackend](ctx, from, named(replica.Backend))
		if err != nil || b != nil && locates(b, replica) && readiness(b) != api.ReasonNodeMissing {
			return false, err
		}
	}
	return true, nil
}

func (r *placementReconciler) announceReplicas(before, after *api.VolumePlacement) {
	if len(before.Spec.Replicas) == 0 {
		return
	}
	for _, now := range after.Spec.Replicas {
		if !hasReplica(before, now.Backend) && !now.Extra {
			r.event(after, corev1.EventTypeNormal, "ReplicaAdded", "AddReplica",
				fmt.Sprintf("a replica is added on %s, as one of the %d that keep the contract", now.Backend, copiesOf(after)))
		}
	}
	for _, was := range before.Spec.Replicas {
		kept := slices.ContainsFunc(after.Spec.Replicas, func(now api.ReplicaLocation) bool {
			return now.Backend == was.Backend && !now.Retiring
		})
		if !was.Retiring && !kept && !deleting(after) {
			r.event(after, corev1.EventTypeNormal, "ReplicaRetired", "RetireReplica",
				fmt.Sprintf("the replica on %s is given up; its image is removed once its agent can do so", was.Backend))
		}
	}
}
