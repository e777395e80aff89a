package volume

import (
	"fmt"
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// Replica is all that is known of one of a volume's replicas at one moment.
type Replica struct {
	// Node is empty for a replica in a bucket.
	Backend, Node string
	Location      api.ReplicaLocation
	Phase         ReplicaPhase
	// State is its health, whatever its phase: a Retiring member can still serve.
	State api.ReplicaState
	// Why explains any state but InSync, in words that follow the backend's name.
	Why string
	// StorageBackend is nil if there is none. It must not be changed.
	StorageBackend *api.StorageBackend
	// NodeStay is what its Node says. It is never Drained, which only the drain guard can tell.
	NodeStay placement.Stay
}

// Observe joins a replica to the StorageBackend of its name, which may be nil, and to what its Node says.
func Observe(p *api.VolumePlacement, at api.ReplicaLocation, b *api.StorageBackend, node placement.Stay) Replica {
	r := Replica{Backend: at.Backend, Node: at.Node, Location: at, Phase: ReplicaPhaseOf(p, at), NodeStay: node}
	if b.Locates(at) {
		r.StorageBackend = b
	}
	r.State, r.Why = stateOf(p, at.Backend, r.StorageBackend)
	return r
}

func stateOf(p *api.VolumePlacement, backend string, b *api.StorageBackend) (api.ReplicaState, string) {
	switch image, unreachable := Image(p, backend), Unreachable(p, backend); {
	case b == nil:
		return api.ReplicaUnavailable, "no longer exists"
	case !b.Available():
		return api.ReplicaUnavailable, fmt.Sprintf("is not Ready (%s)", b.Readiness())
	case image != nil && image.Fault != "":
		return api.ReplicaFaulty, fmt.Sprintf("has a faulty image (%.500s)", image.Fault)
	case IsMember(p, backend):
		return api.ReplicaInSync, ""
	case unreachable != nil:
		return api.ReplicaUnavailable, fmt.Sprintf("cannot be used (%.500s)", unreachable.Reason)
	case image == nil || image.ID == "":
		return api.ReplicaSyncing, "has yet to make its image"
	}
	return api.ReplicaSyncing, "is catching up"
}

// Required reports whether r is in that phase.
func (r Replica) Required() bool { return r.Phase == Required }

// Extra reports whether r is in that phase.
func (r Replica) Extra() bool { return r.Phase == Extra }

// InSync reports whether r is a member of the in-sync set, and is at hand.
func (r Replica) InSync() bool { return r.State == api.ReplicaInSync }

// Down reports whether r is out of service.
func (r Replica) Down() bool {
	return r.State == api.ReplicaUnavailable || r.State == api.ReplicaFaulty
}

// Settled reports whether r is in sync, at hand and not leaving.
func (r Replica) Settled() bool { return r.InSync() && !r.Phase.Leaving() }

// Written reports whether a writer writes to r, as soon as it can reach it.
func (r Replica) Written() bool { return !r.Phase.GivenUp() && r.StorageBackend != nil }

// Stay is what is expected of r's node.
func (r Replica) Stay() placement.Stay { return max(r.NodeStay, DrainOf(r.StorageBackend)) }

// DrainOf is what the drain guard has seen of the node of a backend, which may be nil.
func DrainOf(b *api.StorageBackend) placement.Stay {
	if b == nil {
		return placement.Staying
	}
	for _, c := range b.Status.Conditions {
		if c.Type == api.ConditionNodeDraining && c.Reason == api.ReasonRemoval {
			return placement.Departing
		} else if c.Type == api.ConditionNodeDraining {
			return placement.Drained
		}
	}
	return placement.Staying
}

// WhyUnsafe says why a volume cannot rely on r, in words that follow its backend's name, or is empty.
func (r Replica) WhyUnsafe(p *api.VolumePlacement) string {
	switch {
	case r.NodeStay != placement.Staying:
		return r.NodeStay.Words()
	case !r.InSync():
		return r.Why
	case r.Phase.Leaving():
		return "is being given up"
	case Unreachable(p, r.Backend) != nil:
		return "cannot be reached"
	}
	return ""
}

// Replicas are some of one volume's replicas, in the order of its spec.
type Replicas []Replica

// Where returns those that pass a test.
func (all Replicas) Where(test func(Replica) bool) Replicas {
	return slices.DeleteFunc(slices.Clone(all), func(r Replica) bool { return !test(r) })
}

// Any reports whether one passes a test.
func (all Replicas) Any(test func(Replica) bool) bool { return slices.ContainsFunc(all, test) }

// On returns the one on a backend, or nil.
func (all Replicas) On(backend string) *Replica {
	return find(all, func(r *Replica) bool { return r.Backend == backend })
}

// Without leaves out the one on a backend.
func (all Replicas) Without(backend string) Replicas {
	return all.Where(func(r Replica) bool { return r.Backend != backend })
}

// Lagging are the Required ones that are not in sync and at hand.
func (all Replicas) Lagging() Replicas {
	return all.Where(func(r Replica) bool { return r.Required() && !r.InSync() })
}

// OnNode reports whether one is on a node. Buckets are on none.
func (all Replicas) OnNode(node string) bool {
	return node != "" && all.Any(func(r Replica) bool { return r.Node == node })
}

// SafeBeside are those that a volume can rely on if a node stops for good.
func (all Replicas) SafeBeside(p *api.VolumePlacement, node string) Replicas {
	return all.Where(func(r Replica) bool { return r.Node != node && r.WhyUnsafe(p) == "" })
}
