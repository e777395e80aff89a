package csi

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/parameters"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const (
	defaultVolumeSize = 1 << 10 * placement.MiB
	largestVolumeSize = 16 << 20 * placement.MiB
)

// volumeForm is how a caller means to use a volume.
type volumeForm struct {
	mode corev1.PersistentVolumeMode
	// fsType is empty if the caller names none.
	fsType api.FSType
	// readOnlyMany is set if any of the capabilities is for readers on many nodes.
	readOnlyMany bool
}

func checkAccessMode(mode csi.VolumeCapability_AccessMode_Mode) error {
	switch mode {
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY,
		csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER, csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER,
		csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY:
		return nil
	}
	return fmt.Errorf("access mode %v is not supported, as a volume that is being written is on one node alone; use ReadWriteOnce, ReadWriteOncePod or ReadOnlyMany", mode)
}

func notReadOnlyMany(volume string) error {
	return fmt.Errorf("volume %s was not made as ReadOnlyMany, and that cannot be changed; use it as ReadWriteOnce, or copy it to a new volume", volume)
}

func formOf(capabilities []*csi.VolumeCapability) (volumeForm, error) {
	var form volumeForm
	for _, capability := range capabilities {
		access := capability.GetAccessMode().GetMode()
		if err := checkAccessMode(access); err != nil {
			return form, err
		}
		form.readOnlyMany = form.readOnlyMany || access == csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
		mode := corev1.PersistentVolumeFilesystem
		if capability.GetBlock() != nil {
			mode = corev1.PersistentVolumeBlock
		} else if capability.GetMount() == nil {
			return form, errors.New("a capability asks for neither a block device nor a mount")
		}
		if form.mode = cmp.Or(form.mode, mode); form.mode != mode {
			return form, errors.New("a volume is either a block device or a filesystem, and cannot be both")
		}
		if name := capability.GetMount().GetFsType(); name != "" {
			fsType, err := parameters.FSType(name)
			if err != nil {
				return form, fmt.Errorf("the filesystem is %q: %w", name, err)
			}
			if form.fsType = cmp.Or(form.fsType, fsType); form.fsType != fsType {
				return form, fmt.Errorf("a volume cannot be both %s and %s", form.fsType, fsType)
			}
		}
	}
	return form, nil
}

// filesystem is what a blank volume is to be given, if its class names the one given or none.
func (f volumeForm) filesystem(named api.FSType) (api.FSType, error) {
	if f.mode != corev1.PersistentVolumeFilesystem {
		return "", nil
	}
	fsType := cmp.Or(named, f.fsType, api.FSTypeExt4)
	if f.fsType != "" && f.fsType != fsType {
		return "", status.Errorf(codes.InvalidArgument, "fsType is %s, but the class mounts %s; make them agree", fsType, f.fsType)
	}
	return fsType, nil
}

// check says why an existing volume cannot be used in this form.
func (f volumeForm) check(p *api.VolumePlacement) error {
	if f.mode != p.Spec.VolumeMode {
		return fmt.Errorf("volume %s has mode %s, not %s", p.Name, p.Spec.VolumeMode, f.mode)
	}
	if f.fsType != "" && f.fsType != p.Spec.FSType {
		return fmt.Errorf("volume %s has filesystem %s, not %s", p.Name, p.Spec.FSType, f.fsType)
	}
	if f.readOnlyMany && !p.Spec.ReadOnlyMany {
		return notReadOnlyMany(p.Name)
	}
	return nil
}

// volumeSize is the least whole number of MiB that is in the range and holds the filesystem.
func volumeSize(wanted *csi.CapacityRange, fsType api.FSType) (placement.Bytes, error) {
	required, limit := placement.Bytes(wanted.GetRequiredBytes()), placement.Bytes(wanted.GetLimitBytes())
	switch {
	case required < 0 || limit < 0:
		return 0, status.Error(codes.InvalidArgument, "a size cannot be negative")
	case required > largestVolumeSize:
		return 0, status.Errorf(codes.OutOfRange, "%v is more than the largest volume, which is %v", required, largestVolumeSize)
	case required == 0:
		required = min(defaultVolumeSize, cmp.Or(limit, defaultVolumeSize)/placement.MiB*placement.MiB)
	}
	size := admission.Size(int64(required), fsType)
	if limit != 0 && size > limit {
		return 0, status.Errorf(codes.OutOfRange, "the smallest volume that will do has %d bytes, and the limit is %d", size, limit)
	}
	return size, nil
}
