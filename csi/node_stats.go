package csi

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
)

// NodeGetVolumeHealth tells what only the node knows: that a staged volume's device has died.
func (s *nodeService) NodeGetVolumeHealth(_ context.Context, req *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	if err := checkVolumeID(req.GetVolumeId()); err != nil {
		return nil, err
	}
	state, err := s.volumes.State(req.GetVolumeId())
	if err != nil {
		return nil, nodeStatus(err)
	}
	health := &csi.VolumeHealth{VolumeId: req.GetVolumeId()}
	if state.Failure != nil && state.Staged != nil && state.Staged.Attach != 0 {
		health.HealthStatuses = []*csi.VolumeHealth_VolumeHealthEntry{
			{Status: csi.VolumeHealthErrorType_INACCESSIBLE, Reason: "DeviceFailed", Message: state.Failure.Error()},
		}
	}
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, nil
}

// NodeGetVolumeStats neither waits for a mount nor holds one up.
func (s *nodeService) NodeGetVolumeStats(_ context.Context, req *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	if req.GetVolumePath() == "" {
		return nil, status.Error(codes.InvalidArgument, "volume_path is required")
	}
	if err := checkVolumeID(req.GetVolumeId()); err != nil {
		return nil, err
	}
	usage, err := s.usage(req.GetVolumeId(), filepath.Clean(req.GetVolumePath()))
	return &csi.NodeGetVolumeStatsResponse{Usage: usage}, nodeStatus(err)
}

func (s *nodeService) usage(volume, path string) ([]*csi.VolumeUsage, error) {
	state, err := s.volumes.State(volume)
	if err != nil {
		return nil, err
	}
	v, absent := state.Staged, status.Errorf(codes.NotFound, "volume %s is not at %s", volume, path)
	if v == nil {
		return nil, absent
	}
	if v.Raw {
		// For a raw volume the kubelet names a folder of its own, not the target.
		if _, err := os.Lstat(path); err != nil || state.Failure != nil {
			return nil, absent
		}
		number, err := device.At(state.Device)
		if err != nil {
			return nil, err
		}
		size, err := number.Size()
		return []*csi.VolumeUsage{{Unit: csi.VolumeUsage_BYTES, Total: size}}, err
	}
	if path != v.Path && v.Target(path) == nil {
		return nil, absent
	}
	u, err := mount.UsageOf(path, v.FSType)
	if errors.Is(err, mount.ErrNotMounted) {
		return nil, absent
	}
	return []*csi.VolumeUsage{
		{Unit: csi.VolumeUsage_BYTES, Total: u.TotalBytes, Used: u.UsedBytes, Available: u.AvailableBytes},
		{Unit: csi.VolumeUsage_INODES, Total: u.TotalInodes, Used: u.UsedInodes, Available: u.AvailableInodes},
	}, err
}
