package csi

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// NodeExpandVolume goes by the volume's record, and not by the path that it is
// given: for a raw volume the kubelet may name the device, a link to it or a target.
func (s nodeService) NodeExpandVolume(ctx context.Context, req *csi.NodeExpandVolumeRequest) (*csi.NodeExpandVolumeResponse, error) {
	if req.GetVolumePath() == "" {
		return nil, status.Error(codes.InvalidArgument, "volume_path is required")
	}
	response := &csi.NodeExpandVolumeResponse{}
	return response, s.exclusively(ctx, req.GetVolumeId(), func() (err error) {
		response.CapacityBytes, err = s.expand(ctx, req.GetVolumeId(), req.GetCapacityRange().GetRequiredBytes())
		return err
	})
}

// expand answers FailedPrecondition for what only a new mount can do. The kubelet
// then lets the pods be, and asks again after that mount.
func (n *Node) expand(ctx context.Context, volume string, required int64) (int64, error) {
	v, err := n.volumes.Load(volume)
	if err != nil {
		return 0, err
	}
	if v == nil {
		return 0, status.Errorf(codes.NotFound, "volume %s is not staged on node %s", volume, n.config.Name)
	}
	if !n.working(v) {
		return 0, status.Errorf(codes.Unavailable, "volume %s has no working device on node %s; it grows once it has one", volume, n.config.Name)
	}
	if v.Access == api.AccessRead || !v.Raw && slices.Contains(v.Options, "ro") {
		return 0, status.Errorf(codes.FailedPrecondition, "volume %s is read-only here; it grows when it is next used for writing", volume)
	}
	size, err := n.config.Attacher.Grow(ctx, volume)
	if err != nil {
		return 0, err
	}
	if size < required {
		return 0, status.Errorf(codes.Unavailable, "volume %s has %d bytes so far, and %d are asked for", volume, size, required)
	}
	if v.Raw {
		if slices.Contains(v.Viewed, v.Device) {
			err = mount.GrowViews(v.Device)
		}
		return size, err
	}
	err = mount.Grow(v.Device, v.Path, v.FSType, size)
	if errors.Is(err, mount.ErrMustUnmount) {
		message := fmt.Sprintf("The volume has grown, but its filesystem on node %s has not: %v. "+
			"It grows at its next mount: stop the pods that use it, and start them once it is detached", n.config.Name, err)
		n.config.Warn(volume, "GrowthWaitsForMount", message)
		return 0, status.Error(codes.FailedPrecondition, message)
	}
	return size, err
}

// working says whether the attach that is staged is alive.
func (n *Node) working(v *staged.Volume) bool {
	attachment, dead := n.config.Attacher.Current(v.Name)
	return dead == nil && attachment.ID == v.Attach
}

// growAtStaging tells of a filesystem that does not grow, and returns whether it
// did. One that is too small is still better than none.
func (n *Node) growAtStaging(v *staged.Volume, number device.Number, grow func(size int64) error) bool {
	size, err := number.Size()
	if err == nil {
		err = grow(size)
	}
	if err != nil {
		n.config.Warn(v.Name, "GrowthFailed", fmt.Sprintf("The %s filesystem does not fill the volume on node %s: %v", v.FSType, n.config.Name, err))
	}
	return err == nil
}
