// Package inventory is the reconcilers' step of observing. It reads replicas, backends, nodes
// and claims, and gives them in the terms of internal/volume and the policies. It writes nothing.
package inventory

import (
	"context"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// InDoubtWords say why no replica of a volume in doubt may go.
const InDoubtWords = "its record has gone back in time, and any of its replicas may have the newest data. Bring back the nodes of them all."

// MaxLocations is the most replicas that an engine can have, those that are
// on their way out included.
const MaxLocations = 16

// CheckLocations returns the refusal of some more replicas than p can list, or nil.
func CheckLocations(p *api.VolumePlacement, more int) *metav1.Condition {
	if len(p.Spec.Replicas)+more <= MaxLocations {
		return nil
	}
	return new(kube.Condition(api.ConditionAdmitted, false, api.ReasonTooFewBackends, fmt.Sprintf(
		"the volume has %d replicas, with those that wait to be removed, and may have %d. Bring their nodes back, or delete their Nodes.",
		len(p.Spec.Replicas), MaxLocations)))
}

// SnapshotLocations are those of a snapshot point's members that the source still has.
func SnapshotLocations(point *api.Cut, source *api.VolumePlacement) (locations []api.CutLocation) {
	for _, member := range point.Members {
		at, image := volume.Location(source, member.Backend), volume.Image(source, member.Backend)
		if remade := image != nil && image.ID != "" && image.ID != member.ID; at != nil && !remade {
			locations = append(locations, api.CutLocation{Backend: at.Backend, Node: at.Node, Address: at.Address})
		}
	}
	return locations
}

// Gone reports whether a replica's Node or its backend has been deleted.
func Gone(ctx context.Context, c kube.Cluster, replica api.ReplicaLocation) (bool, error) {
	for _, from := range []client.Reader{c, c.Live} {
		b, err := kube.Find[api.StorageBackend](ctx, from, kube.Named(replica.Backend))
		if err != nil || b.Locates(replica) && b.Readiness() != api.ReasonNodeMissing {
			return false, err
		}
	}
	return true, nil
}

// Replicas returns p's replicas, in the order of its spec.
func Replicas(ctx context.Context, c client.Reader, p *api.VolumePlacement) (volume.Replicas, error) {
	replicas := make(volume.Replicas, len(p.Spec.Replicas))
	for i, location := range p.Spec.Replicas {
		b := &api.StorageBackend{}
		if err := c.Get(ctx, kube.Named(location.Backend), b, client.UnsafeDisableDeepCopy); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		stay, err := StayOn(ctx, c, location.Node)
		if err != nil {
			return nil, err
		}
		replicas[i] = volume.Observe(p, location, b, stay)
	}
	return replicas, nil
}
