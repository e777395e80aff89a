package csi

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// makeCopy gives a new volume's spec its source, and that source's filesystem and least
// size. begun is the placement from an earlier call, or nil. It stands in for
// the source, which may have grown or gone since.
func (s *controllerService) makeCopy(ctx context.Context, req *csi.CreateVolumeRequest, begun *api.VolumePlacement, spec *api.VolumePlacementSpec) (placement.Bytes, error) {
	from := req.GetVolumeContentSource()
	kind, id, isKind := "volume", from.GetVolume().GetVolumeId(), isVolume
	if from.GetSnapshot() != nil {
		kind, id, isKind = "snapshot", from.GetSnapshot().GetSnapshotId(), isSnapshot
	}
	if id == "" {
		return 0, status.Error(codes.InvalidArgument, "the dataSource names neither a snapshot nor a volume")
	}
	spec.Source = &api.Source{Volume: id, Awaited: true}
	if sourceOf(begun) == id {
		spec.FSType = begun.Spec.FSType
		return placement.Bytes(begun.Spec.Size.Value()), nil
	}

	source, err := s.placement(ctx, id)
	switch {
	case err != nil:
		return 0, err
	case !isKind(source):
		return 0, status.Errorf(codes.NotFound, "there is no %s %.100q", kind, id)
	case isSnapshot(source) && volume.SourceLost(source):
		return 0, lostSnapshot(source)
	case source.Spec.VolumeMode != spec.VolumeMode:
		return 0, status.Errorf(codes.InvalidArgument, "%s %s has volumeMode %s, and a copy cannot have %s", kind, id, source.Spec.VolumeMode, spec.VolumeMode)
	}
	spec.FSType = source.Spec.FSType
	least, sizes := placement.Bytes(source.Spec.Size.Value()), req.GetCapacityRange()
	size := least
	if sizes.GetRequiredBytes() != 0 {
		if size, err = volumeSize(sizes, spec.FSType); err != nil {
			return 0, err
		}
	} else if sizes.GetLimitBytes() != 0 {
		size = min(size, placement.Bytes(sizes.GetLimitBytes()))
	}
	if size < least {
		return 0, status.Errorf(codes.OutOfRange, "%s %s has %v, which does not fit in %v. Ask for %v or more", kind, id, least, size, least)
	}
	return size, nil
}

// sourceOf is the ID of what a placement is a copy of. It is empty for any other, and for nil.
func sourceOf(p *api.VolumePlacement) string {
	if p == nil || p.Spec.Source == nil {
		return ""
	}
	return p.Spec.Source.Volume
}
