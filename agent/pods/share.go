package pods

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-storage/sluice/agent/attach"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/staged"
)

// publishShared stages a ReadOnlyMany volume for its first pod here, as a reader
// or as the writer, and publishes it.
func (s *Volumes) publishShared(ctx context.Context, want *staged.Volume, target staged.Target, alone bool) error {
	if !want.Raw && want.FSType == "" {
		return madeRaw(want)
	}
	want.Access = api.AccessWrite
	if target.ReadOnly {
		want.Access = api.AccessRead
	}
	if err := s.unstageIfUnpublished(ctx, want.Name); err != nil {
		return err
	}
	v, err := s.Mounts.Load(want.Name)
	if err != nil {
		return err
	}
	// This must not wait: the kubelet unpublishes nothing of a volume while it publishes it.
	if v != nil && v.Access != want.Access && v.Target(target.Path) == nil {
		return waitForNeighbour(v)
	}
	if v, err = s.stage(ctx, want); err != nil {
		return err
	}
	if err := s.publish(v, target, alone); err != nil {
		return errors.Join(err, s.unstageIfUnpublished(ctx, v.Name))
	}
	return nil
}

func waitForNeighbour(v *staged.Volume) error {
	first := v.Targets[0]
	pod := cmp.Or(first.Pod.Name, first.Path)
	if v.Access == api.AccessWrite {
		return status.Errorf(codes.FailedPrecondition, "waiting for pod %s on this node, which has the volume for writing. Readers start when it ends. "+
			"If it only reads, give it persistentVolumeClaim.readOnly: true", pod)
	}
	return status.Errorf(codes.FailedPrecondition, "waiting to write until the volume's readers have ended, such as pod %s on this node. "+
		"To read beside them, set persistentVolumeClaim.readOnly: true; readOnly on a volumeMount is not enough", pod)
}

// unstageIfUnpublished lets go of a ReadOnlyMany volume that no pod here has. The
// kubelet keeps it staged for as long as another pod waits for it.
func (s *Volumes) unstageIfUnpublished(ctx context.Context, volume string) error {
	v, err := s.Mounts.Load(volume)
	if err != nil || v == nil || v.Access == "" {
		return err
	}
	if targets, err := v.MountedTargets(); err != nil || len(targets) > 0 {
		return err
	}
	return s.unstage(ctx, v.Name, v.Path)
}

// attach never returns a writable device for a reader.
func (s *Volumes) attach(ctx context.Context, v *staged.Volume, wait bool) (attach.Attachment, error) {
	// Another writer may come and die between a seal and the next attach.
	const mostReplays = 2
	for replays := 1; ; replays++ {
		attachment, err := s.Attacher.Attach(ctx, v.Name, v.Access, wait)
		if err != nil || v.Access != api.AccessRead || attachment.ReadOnly {
			return attachment, err
		}
		if err := s.replay(ctx, v, attachment); err != nil {
			return attach.Attachment{}, err
		}
		if replays == mostReplays {
			return attach.Attachment{}, fmt.Errorf("volume %s was recovered, but did not stay sealed; see the log of the agent on node %s", v.Name, s.Node)
		}
	}
}

// replay seals, on a writable device, a volume whose last writer did not.
func (s *Volumes) replay(ctx context.Context, v *staged.Volume, attachment attach.Attachment) error {
	err := s.Mounts.Replay(v, attachment.Device)
	if err == nil {
		err = s.Attacher.Seal(ctx, v.Name)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
		defer cancel()
		return errors.Join(fmt.Errorf("recovering the volume after its last writer: %w", err), s.Attacher.Detach(ctx, v.Name))
	}
	return nil
}
