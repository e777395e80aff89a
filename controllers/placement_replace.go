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
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const (
	// replaceEmptyAfter bounds the wait for a replica of a volume that is still
	// being made. There is nothing to copy, and someone is waiting for it.
	replaceEmptyAfter = 30 * time.Second
	// replaceLastButOneAfter bounds it for a volume that is down to one copy. With
	// liveness.AbsentAfter it stays under a minute, and it outlasts an agent's restart.
	replaceLastButOneAfter = 25 * time.Second
)

// replace takes the next step towards a set that is in sync and keeps the
// contract. It only adds replicas and marks them: the engine changes the in-sync set.
func (r *placementReconciler) replace(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) (*metav1.Condition, error) {
	if p.Status.InDoubt {
		return nil, nil
	}
	set := r.setOf(p, replicas)
	change := set.Next()
	complete := count(those(replicas, replica.planned), replica.inSync) >= copiesOf(p)
	if change.Add {
		refusal, err := r.addReplica(ctx, p, replicas, set, change)
		if refusal != nil && complete {
			// The contract holds for now, and the drain's guard tells of the refusal.
			v.again, refusal, change.Retire = kube.Sooner(v.again, lookAgain), nil, ""
		}
		if refusal != nil || err != nil {
			return refusal, err
		}
	}
	for i, each := range replicas {
		// A replica that serves readers stays until they have their floors on others.
		serves := each.inSync() && readersOn(p.Spec.Grants, each.Backend) > 0
		needed := serves || set.Awaited && each.inSync() && each.mark == placement.Staying
		switch at := &p.Spec.Replicas[i]; {
		case each.Backend == change.Retire && needed:
			at.Superseded = true
		case each.Backend == change.Retire, each.Superseded && !needed && (complete || set.Empty):
			at.Retiring = true
		}
	}
	if !complete || change != (placement.Change{}) || len(set.Replicas) > set.Min {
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
	set := placement.Set{Min: copiesOf(p), Empty: len(p.Status.InSync) == 0}
	for _, each := range replicas {
		set.Awaited = set.Awaited || each.inSync() && each.stay() >= placement.Drained && len(safeBeside(p, replicas, each.Node)) == 0
		if !each.planned() {
			set.OtherSource = set.OtherSource || each.inSync()
			continue
		}
		health := placement.Syncing
		switch {
		case each.inSync():
			health = placement.InSync
		case r.overdue(p, each):
			health = placement.Overdue
		case each.down():
			health = placement.Down
		}
		set.Replicas = append(set.Replicas, placement.Replica{Backend: each.Backend, Node: each.Node, Health: health, Stay: each.stay()})
	}
	return set
}

// overdue reports whether a replica has been out of service for too long.
func (r *placementReconciler) overdue(p *api.VolumePlacement, each replica) bool {
	outage := outageOf(p, each.Backend)
	return each.down() && outage != nil && time.Since(outage.Since.Time) >= r.patience(p, []replica{each}, each.Backend)
}

// patience is how long the one of p's replicas that is on a backend may be out of service.
func (r *placementReconciler) patience(p *api.VolumePlacement, replicas []replica, backend string) time.Duration {
	atHand := count(p.Status.InSync, func(m api.Member) bool { return outageOf(p, m.Backend) == nil })
	// A cordoned node has been stopped on purpose, and is expected back.
	missed := slices.ContainsFunc(replicas, func(each replica) bool {
		return each.Backend == backend && each.planned() && each.mark != placement.Cordoned
	})
	switch {
	case isCopy(p, backend):
		return r.moves.GiveUpAfter
	case len(p.Status.InSync) == 0:
		return min(r.replaceAfter, replaceEmptyAfter)
	case atHand <= 1 && missed:
		return min(r.replaceAfter, replaceLastButOneAfter)
	}
	return r.replaceAfter
}

// addReplica adds one replica: one with which the contract holds if there is
// any, since any replica is better than none. It may share a node with one that is overdue.
func (r *placementReconciler) addReplica(ctx context.Context, p *api.VolumePlacement, replicas []replica, set placement.Set, change placement.Change) (*metav1.Condition, error) {
	planned := those(replicas, func(each replica) bool { return each.planned() && each.Backend != change.Retire && !r.overdue(p, each) })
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
	// The new one is chosen to go with those that will be there once it is in sync.
	staying, err := r.backendsOf(ctx, p, those(planned, func(each replica) bool {
		return each.stay() != placement.Departing && (!set.Awaited || each.stay() != placement.Drained)
	}))
	if err != nil {
		return nil, err
	}
	others = apartFrom(planned, others)

	contract := contractOf(p, p.Spec.Contract)
	choose := func(others []placement.Backend) ([]placement.Backend, *placement.Refusal) {
		wanted, _ := placement.Mend(contract, staying, others)
		if chosen := newOnes(p, wanted); len(chosen) > 0 {
			return chosen, nil
		}
		return placement.ChooseMore(contract, others, sitesOf(staying), 1)
	}
	chosen, refusal := choose(others)
	if refusal != nil && !change.ForDrain && !set.Empty {
		chosen = placement.LastResort(staying, others, choose)
	}
	if len(chosen) == 0 {
		return refused(refusal), nil
	}
	return nil, r.reserve(ctx, p, p.Spec.Contract, chosen[:1])
}

// apartFrom leaves out the backends that would fail together with any of some replicas.
func apartFrom(replicas []replica, backends []placement.Backend) []placement.Backend {
	return slices.DeleteFunc(backends, func(b placement.Backend) bool {
		return slices.ContainsFunc(replicas, func(each replica) bool { return each.Backend == b.Name || each.Node != "" && each.Node == b.Node })
	})
}

func sitesOf(backends []placement.Backend) (sites []placement.Site) {
	for _, b := range backends {
		sites = append(sites, b.Site)
	}
	return sites
}

// standIn names an extra replica that can take a failed one's place beside those
// that stay, or is empty. One that is in sync comes first.
func standIn(replicas, staying []replica) string {
	extras := those(replicas, func(each replica) bool {
		return each.spare() && !each.down() && each.stay() == placement.Staying &&
			!slices.ContainsFunc(staying, func(other replica) bool { return each.Node != "" && other.Node == each.Node })
	})
	if len(extras) == 0 {
		return ""
	}
	return extras[max(slices.IndexFunc(extras, replica.inSync), 0)].Backend
}

// gone reports whether a replica's Node or its backend has been deleted.
func (c cluster) gone(ctx context.Context, replica api.ReplicaLocation) (bool, error) {
	for _, from := range []client.Reader{c, c.Live} {
		b, err := kube.Find[api.StorageBackend](ctx, from, kube.Named(replica.Backend))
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
			r.Event(after, corev1.EventTypeNormal, "ReplicaAdded", "AddReplica",
				fmt.Sprintf("a replica is added on %s, as one of the %d that keep the contract", now.Backend, copiesOf(after)))
		}
	}
	for _, was := range before.Spec.Replicas {
		kept := slices.ContainsFunc(after.Spec.Replicas, func(now api.ReplicaLocation) bool {
			return now.Backend == was.Backend && !now.Retiring
		})
		if !was.Retiring && !kept && !kube.Deleting(after) {
			r.Event(after, corev1.EventTypeNormal, "ReplicaRetired", "RetireReplica",
				fmt.Sprintf("the replica on %s is given up; its image is removed once its agent can do so", was.Backend))
		}
	}
}
