package csi

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// nodeService checks the kubelet's requests and hands them to the Node.
type nodeService struct {
	csi.UnimplementedNodeServer
	*Node
}

func (s nodeService) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	return &csi.NodeGetInfoResponse{NodeId: s.config.Name, AccessibleTopology: &csi.Topology{Segments: map[string]string{topologyKey: "true"}}}, nil
}

func (nodeService) NodeGetCapabilities(context.Context, *csi.NodeGetCapabilitiesRequest) (*csi.NodeGetCapabilitiesResponse, error) {
	response := &csi.NodeGetCapabilitiesResponse{}
	for _, rpc := range []csi.NodeServiceCapability_RPC_Type{
		csi.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME,
		csi.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		csi.NodeServiceCapability_RPC_GET_VOLUME_HEALTH,
		csi.NodeServiceCapability_RPC_EXPAND_VOLUME,
		csi.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &csi.NodeServiceCapability{
			Type: &csi.NodeServiceCapability_Rpc{Rpc: &csi.NodeServiceCapability_RPC{Type: rpc}},
		})
	}
	return response, nil
}

func (s nodeService) NodeStageVolume(ctx context.Context, req *csi.NodeStageVolumeRequest) (*csi.NodeStageVolumeResponse, error) {
	want, err := stagingOf(req.GetVolumeId(), req.GetStagingTargetPath(), req.GetVolumeCapability())
	if err != nil {
		return nil, err
	}
	return &csi.NodeStageVolumeResponse{}, s.exclusively(ctx, want.Name, func() error {
		// Only a publish tells a ReadOnlyMany volume's reader from its writer.
		if kind, err := s.kindOf(ctx, want.Name, req.GetVolumeCapability()); err != nil || kind.ReadOnlyMany {
			return err
		}
		_, err := s.stage(ctx, want)
		return err
	})
}

func (s nodeService) NodeUnstageVolume(ctx context.Context, req *csi.NodeUnstageVolumeRequest) (*csi.NodeUnstageVolumeResponse, error) {
	path, err := absolute("staging_target_path", req.GetStagingTargetPath())
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnstageVolumeResponse{}, s.exclusively(ctx, req.GetVolumeId(), func() error {
		return s.unstage(ctx, req.GetVolumeId(), path)
	})
}

func (s nodeService) NodePublishVolume(ctx context.Context, req *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	path, err := absolute("target_path", req.GetTargetPath())
	if err != nil {
		return nil, err
	}
	want, err := stagingOf(req.GetVolumeId(), req.GetStagingTargetPath(), req.GetVolumeCapability())
	if err != nil {
		return nil, err
	}
	mode := req.GetVolumeCapability().GetAccessMode().GetMode()
	target := staged.Target{
		Path:     path,
		ReadOnly: req.GetReadonly() || mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY,
		Pod: staged.Pod{
			Namespace: req.GetVolumeContext()["csi.storage.k8s.io/pod.namespace"],
			Name:      req.GetVolumeContext()["csi.storage.k8s.io/pod.name"],
			UID:       req.GetVolumeContext()["csi.storage.k8s.io/pod.uid"],
		},
	}
	return &csi.NodePublishVolumeResponse{}, s.exclusively(ctx, want.Name, func() error {
		kind, err := s.kindOf(ctx, want.Name, req.GetVolumeCapability())
		if err != nil {
			return err
		}
		alone := mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
		if kind.ReadOnlyMany {
			want.FSType = kind.FSType
			return s.publishShared(ctx, want, target, alone)
		}
		// The kubelet stages only once, and the device may have died since.
		v, err := s.stage(ctx, want)
		if err != nil {
			return err
		}
		return s.publish(v, target, alone)
	})
}

func (s nodeService) NodeUnpublishVolume(ctx context.Context, req *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	path, err := absolute("target_path", req.GetTargetPath())
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnpublishVolumeResponse{}, s.exclusively(ctx, req.GetVolumeId(), func() error {
		if err := s.unpublish(req.GetVolumeId(), path); err != nil {
			return err
		}
		return s.unstageIfUnpublished(ctx, req.GetVolumeId())
	})
}

// kindOf does without the API server for a volume that is staged. The request
// cannot say: the kubelet passes only the first of a claim's access modes.
func (s nodeService) kindOf(ctx context.Context, volume string, capability *csi.VolumeCapability) (kind Kind, err error) {
	v, err := s.volumes.Load(volume)
	if err != nil {
		return kind, err
	}
	if v != nil {
		kind = Kind{ReadOnlyMany: v.Access != "", FSType: v.FSType}
	} else if kind, err = s.config.Attacher.Lookup(ctx, volume); err != nil {
		return kind, err
	}
	if capability.GetAccessMode().GetMode() == csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY && !kind.ReadOnlyMany {
		return kind, status.Error(codes.FailedPrecondition, notReadOnlyMany(volume).Error())
	}
	return kind, nil
}

// NodeGetVolumeStats takes no lock, so that it neither waits for a mount nor holds one up.
func (s nodeService) NodeGetVolumeStats(_ context.Context, req *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	if req.GetVolumePath() == "" {
		return nil, status.Error(codes.InvalidArgument, "volume_path is required")
	}
	if err := checkVolumeID(req.GetVolumeId()); err != nil {
		return nil, err
	}
	usage, err := s.usage(req.GetVolumeId(), filepath.Clean(req.GetVolumePath()))
	return &csi.NodeGetVolumeStatsResponse{Usage: usage}, nodeStatus(err)
}

func (s nodeService) usage(volume, path string) ([]*csi.VolumeUsage, error) {
	v, err := s.volumes.Load(volume)
	if err != nil {
		return nil, err
	}
	absent := status.Errorf(codes.NotFound, "volume %s is not at %s", volume, path)
	if v == nil {
		return nil, absent
	}
	if v.Raw {
		// For a raw volume the kubelet names a folder of its own, not the target.
		attachment, dead := s.config.Attacher.Current(volume)
		if _, err := os.Lstat(path); err != nil || dead != nil {
			return nil, absent
		}
		number, err := device.At(attachment.Device)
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

// exclusively waits its turn, where a refusal would cost the pods that start
// together a back-off each.
func (s nodeService) exclusively(ctx context.Context, volume string, call func() error) error {
	if err := checkVolumeID(volume); err != nil {
		return err
	}
	s.calls.RLock()
	defer s.calls.RUnlock()
	if err := ctx.Err(); err != nil {
		return nodeStatus(err)
	}
	if s.locks.Lock(ctx, volume) != nil {
		return status.Errorf(codes.Aborted, "an earlier call for volume %s is still running; it waits if no replica can be reached", volume)
	}
	defer s.locks.Unlock(volume)
	return nodeStatus(call())
}

// stagingOf leaves out the filesystem that the request names. The volume's
// record says which it has.
func stagingOf(volume, path string, capability *csi.VolumeCapability) (*staged.Volume, error) {
	path, err := absolute("staging_target_path", path)
	if err != nil {
		return nil, err
	}
	if capability.GetBlock() == nil && capability.GetMount() == nil {
		return nil, status.Error(codes.InvalidArgument, "volume_capability is required, with an access type")
	}
	if err := checkAccessMode(capability.GetAccessMode().GetMode()); err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	options, err := mount.Options(capability.GetMount().GetMountFlags())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return &staged.Volume{Name: volume, Path: path, Raw: capability.GetBlock() != nil, Options: options}, nil
}

// checkVolumeID lets through only what can name a VolumePlacement, and so a file.
func checkVolumeID(volume string) error {
	if volume == "" {
		return status.Error(codes.InvalidArgument, "volume_id is required")
	}
	if len(validation.IsDNS1123Subdomain(volume)) > 0 {
		return status.Errorf(codes.NotFound, "%q is not the ID of a Sluice volume", volume)
	}
	return nil
}

func absolute(field, path string) (string, error) {
	if !filepath.IsAbs(path) {
		return "", status.Errorf(codes.InvalidArgument, "%s must be an absolute path, not %q", field, path)
	}
	return filepath.Clean(path), nil
}

func nodeStatus(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	code := codes.Internal
	switch {
	case errors.Is(err, ErrVolumeNotFound):
		code = codes.NotFound
	case errors.Is(err, ErrMustWait):
		code = codes.FailedPrecondition
	case errors.Is(err, context.DeadlineExceeded):
		code = codes.DeadlineExceeded
	case errors.Is(err, context.Canceled):
		code = codes.Canceled
	}
	return status.Error(code, err.Error())
}
