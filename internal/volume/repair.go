package volume

import (
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const (
	// replaceEmptyAfter bounds the wait for a replica of a volume that is still
	// being made. There is nothing to copy, and someone is waiting for it.
	replaceEmptyAfter = 30 * time.Second
	// replaceLastButOneAfter bounds it for a volume that is down to one copy. With the time
	// that a dead agent takes to be noticed it stays under a minute, and it outlasts an agent's restart.
	replaceLastButOneAfter = 25 * time.Second
)

// Timeouts say how long a replica may be out of service.
type Timeouts struct {
	// Replace is the most for any replica, but for a move's destination, which has MoveTarget.
	Replace, MoveTarget time.Duration
}

// For returns the timeout of one replica.
func (t Timeouts) For(p *api.VolumePlacement, r Replica) time.Duration {
	atHand := 0
	for _, member := range p.Status.InSync {
		if Outage(p, member.Backend) == nil {
			atHand++
		}
	}
	switch {
	case IsMoveTarget(p, r.Backend):
		return t.MoveTarget
	case !Formed(p):
		return min(t.Replace, replaceEmptyAfter)
	case atHand <= 1 && r.Required() && r.NodeStay != placement.Cordoned:
		// A cordoned node has been stopped on purpose, and is expected back.
		return min(t.Replace, replaceLastButOneAfter)
	}
	return t.Replace
}

// Overdue reports whether a replica has been out of service for too long.
func (t Timeouts) Overdue(p *api.VolumePlacement, r Replica, now time.Time) bool {
	outage := Outage(p, r.Backend)
	return r.Down() && outage != nil && now.Sub(outage.Since.Time) >= t.For(p, r)
}

// A Repair is one step towards a set that is in sync and keeps the contract. The zero value is none.
type Repair struct {
	// Change is what the policy makes of Set, which has the Required replicas.
	placement.Change
	Set placement.Set
	// Complete is set if as many of them are in sync as the contract calls for.
	Complete bool
}

// PlanRepair decides whether a volume gets a new replica, and whether it gives one up.
func PlanRepair(p *api.VolumePlacement, replicas Replicas, timeouts Timeouts, now time.Time) Repair {
	set := placement.Set{Min: Copies(p), Empty: !Formed(p)}
	inSync := 0
	for _, r := range replicas {
		set.Awaited = set.Awaited || r.InSync() && r.Stay() >= placement.Drained && len(replicas.SafeBeside(p, r.Node)) == 0
		if !r.Required() {
			set.OtherSource = set.OtherSource || r.InSync()
			continue
		}
		health := placement.Syncing
		switch {
		case r.InSync():
			health = placement.InSync
			inSync++
		case timeouts.Overdue(p, r, now):
			health = placement.Overdue
		case r.Down():
			health = placement.Down
		}
		set.Replicas = append(set.Replicas, placement.Replica{Backend: r.Backend, Node: r.Node, Health: health, Stay: r.Stay()})
	}
	return Repair{Change: set.Next(), Set: set, Complete: inSync >= set.Min}
}

// Next is the phase that a replica is due to enter, or else the one that it is in.
func Next(p *api.VolumePlacement, r Replica, repair Repair) ReplicaPhase {
	// It stays until its readers have their floors on others, and while a drain relies on it.
	needed := r.InSync() && (ReadersOn(p.Spec.Grants, r.Backend) > 0 || repair.Set.Awaited && r.NodeStay == placement.Staying)
	switch r.Phase {
	case Required:
		if r.Backend == repair.Retire && needed {
			return Superseded
		} else if r.Backend == repair.Retire {
			return Retiring
		}
	case Superseded:
		if !needed && (repair.Complete || repair.Set.Empty) {
			return Retiring
		}
	case Retired:
		// A bucket's reservation holds its backend, without which its objects would stay for ever.
		if r.Location.Extra && r.Location.S3 == nil && !Deleting(p) && r.StorageBackend != nil && !r.StorageBackend.Available() {
			return Forsaken
		}
	}
	return r.Phase
}

// Advance takes each replica to its Next phase.
func Advance(p *api.VolumePlacement, replicas Replicas, repair Repair) {
	for _, r := range replicas {
		if next := Next(p, r, repair); next != r.Phase {
			SetPhase(p, r.Backend, next)
		}
	}
}
