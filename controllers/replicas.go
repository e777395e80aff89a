package controllers

import (
	"context"
	"fmt"
	"slices"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// replica is all that is known of one of a placement's replicas.
type replica struct {
	api.ReplicaLocation
	// backend is the cache's own, or nil if there is none.
	backend *api.StorageBackend
	// state leaves out whether the replica is retiring: until a retiring member
	// is out of the set, it can serve.
	state api.ReplicaState
	// why explains any state but InSync, in words that follow the backend's name.
	why string
	// mark is what its Node says. It is never Drained, which only the guard can tell.
	mark placement.Stay
}

// stay is what is expected of its node.
func (r replica) stay() placement.Stay { return max(r.mark, drainOf(r.backend)) }

func (r replica) down() bool {
	return r.state == api.ReplicaUnavailable || r.state == api.ReplicaFaulty
}

// planned reports whether the replica is one of the set that the volume keeps.
func (r replica) planned() bool { return !r.leaving() && !r.Extra }

func (r replica) leaving() bool { return r.Retiring || r.Superseded }

// spare reports whether it stays, though the contract does not call for it.
func (r replica) spare() bool { return !r.leaving() && r.Extra }

// settled reports whether it is in sync, at hand and staying.
func (r replica) settled() bool { return !r.leaving() && r.inSync() }

func (r replica) inSync() bool { return r.state == api.ReplicaInSync }

func those(replicas []replica, keep func(replica) bool) []replica {
	return slices.DeleteFunc(slices.Clone(replicas), func(r replica) bool { return !keep(r) })
}

// observe returns p's replicas, in the order of its spec.
func (c cluster) observe(ctx context.Context, p *api.VolumePlacement) ([]replica, error) {
	replicas := make([]replica, len(p.Spec.Replicas))
	for i, location := range p.Spec.Replicas {
		b := &api.StorageBackend{}
		if err := c.Get(ctx, kube.Named(location.Backend), b, client.UnsafeDisableDeepCopy); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		if !locates(b, location) {
			b = nil
		}
		mark, err := markOn(ctx, c, location.Node)
		if err != nil {
			return nil, err
		}
		replicas[i] = replica{ReplicaLocation: location, backend: b, mark: mark}
		replicas[i].state, replicas[i].why = stateOf(p, location.Backend, b)
	}
	return replicas, nil
}

// locates reports whether b is where a replica was put. One that has been removed
// by force and made again under its name may be elsewhere.
func locates(b *api.StorageBackend, replica api.ReplicaLocation) bool {
	if replica.S3 != nil {
		if b.Spec.S3 == nil {
			return false
		}
		place := placeOf(b)
		place.Region = replica.S3.Region
		return place == replica.S3.Bucket
	}
	return b.Spec.Disk.Node == replica.Node
}

func stateOf(p *api.VolumePlacement, backend string, b *api.StorageBackend) (api.ReplicaState, string) {
	image := imageOf(p, backend)
	unreachable := slices.IndexFunc(p.Status.Unreachable, func(u api.Unreachable) bool { return u.Backend == backend })
	switch {
	case b == nil:
		return api.ReplicaUnavailable, "no longer exists"
	case readiness(b) != api.ReasonAvailable:
		return api.ReplicaUnavailable, fmt.Sprintf("is not Ready (%s)", readiness(b))
	case image != nil && image.Fault != "":
		return api.ReplicaFaulty, fmt.Sprintf("has a faulty image (%.500s)", image.Fault)
	case isMember(p, backend):
		return api.ReplicaInSync, ""
	case unreachable >= 0:
		return api.ReplicaUnavailable, fmt.Sprintf("cannot be used (%.500s)", p.Status.Unreachable[unreachable].Reason)
	case image == nil || image.ID == "":
		return api.ReplicaSyncing, "has yet to make its image"
	}
	return api.ReplicaSyncing, "is catching up"
}

func hasReplica(p *api.VolumePlacement, backend string) bool { return locationOf(p, backend) != nil }

func locationOf(p *api.VolumePlacement, backend string) *api.ReplicaLocation {
	if i := slices.IndexFunc(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Backend == backend }); i >= 0 {
		return &p.Spec.Replicas[i]
	}
	return nil
}

func backendNames(p *api.VolumePlacement) []string {
	names := make([]string, len(p.Spec.Replicas))
	for i := range p.Spec.Replicas {
		names[i] = p.Spec.Replicas[i].Backend
	}
	return names
}

// isCopy reports whether a backend is a destination of p's move.
func isCopy(p *api.VolumePlacement, backend string) bool {
	return p.Spec.Move != nil && slices.Contains(p.Spec.Move.To, backend)
}

func isMember(p *api.VolumePlacement, backend string) bool {
	return slices.ContainsFunc(p.Status.InSync, func(m api.Member) bool { return m.Backend == backend })
}

func imageOf(p *api.VolumePlacement, backend string) *api.Image {
	if i := slices.IndexFunc(p.Status.Images, func(image api.Image) bool { return image.Backend == backend }); i >= 0 {
		return &p.Status.Images[i]
	}
	return nil
}

func outageOf(p *api.VolumePlacement, backend string) *api.Outage {
	if i := slices.IndexFunc(p.Status.Outages, func(o api.Outage) bool { return o.Backend == backend }); i >= 0 {
		return &p.Status.Outages[i]
	}
	return nil
}
