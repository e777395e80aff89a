package inventory

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// OnDeviceOf returns the backends that share b's budget, if it has one. They are the cache's own.
func OnDeviceOf(ctx context.Context, c client.Reader, b *api.StorageBackend) ([]api.StorageBackend, error) {
	if b.Status.Device == "" || admission.Binding(b) == nil {
		return nil, nil
	}
	return index.BackendsByDevice.List(ctx, c, b.Status.Device)
}

// Room is b's room without what one volume has booked there. What that has on the device's other backends counts.
func Room(ctx context.Context, c client.Reader, b *api.StorageBackend, leftOut string) (placement.Room, error) {
	others, err := OnDeviceOf(ctx, c, b)
	return admission.Beside(b, others, leftOut, ""), err
}

// Backends are those of some replicas' backends that exist, as the policy sees them.
func Backends(ctx context.Context, c client.Reader, p *api.VolumePlacement, replicas volume.Replicas) ([]placement.Backend, error) {
	var backends []placement.Backend
	for _, each := range replicas {
		if each.StorageBackend == nil {
			continue
		}
		b, err := Locate(ctx, c, each.StorageBackend, p.Name)
		if err != nil {
			return nil, err
		}
		backends = append(backends, b)
	}
	return backends, nil
}

// Locate is b in its zone, with one volume's reservation left out of its room.
func Locate(ctx context.Context, c client.Reader, b *api.StorageBackend, leftOut string) (placement.Backend, error) {
	node := NodeMetadata()
	if b.Spec.S3 == nil {
		if err := c.Get(ctx, kube.Named(b.Spec.Disk.Node), node); client.IgnoreNotFound(err) != nil {
			return placement.Backend{}, err
		}
	}
	others, err := OnDeviceOf(ctx, c, b)
	return admission.Among(b, others, node.Labels[corev1.LabelTopologyZone], leftOut), err
}

// Offer adds b's bid for a new replica of p, or why it takes none.
func Offer(p *api.VolumePlacement, contract placement.Contract, b *api.StorageBackend, located placement.Backend, weights bidding.Weights) placement.Backend {
	offer := admission.Offer(b, located, contract, weights)
	switch at := volume.Location(p, b.Name); {
	case offer.Unfit != "":
	case b.Spec.S3 != nil && p.Spec.Snapshot != nil:
		offer.Unfit = "is in S3, where a snapshot can have no replica"
	case !b.Available():
		offer.Unfit = fmt.Sprintf("is not Ready (%s)", b.Readiness())
	case at != nil && volume.ReplicaPhaseOf(p, *at).Leaving():
		offer.Unfit = "has a replica that is given up"
	case at != nil:
		offer.Unfit = "has a replica already"
	}
	return offer
}

// Includes reports whether a set has a backend.
func Includes(set []placement.Backend, name string) bool {
	return slices.ContainsFunc(set, func(b placement.Backend) bool { return b.Name == name })
}

// Without is a set less one backend.
func Without(set []placement.Backend, name string) []placement.Backend {
	return slices.DeleteFunc(slices.Clone(set), func(b placement.Backend) bool { return b.Name == name })
}

// ApartFrom leaves out the backends that would fail together with any of some replicas.
func ApartFrom(replicas volume.Replicas, backends []placement.Backend) []placement.Backend {
	return slices.DeleteFunc(backends, func(b placement.Backend) bool {
		return replicas.On(b.Name) != nil || replicas.OnNode(b.Node)
	})
}
