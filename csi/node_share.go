package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// publishShared stages a ReadOnlyMany volume for its first pod here, as a reader
// or as the writer, and publishes it.
func (n *Node) publishShared(ctx context.Context, want *staged.Volume, target staged.Target, alone bool) error {
	if !want.Raw && want.FSType == "" {
		return madeRaw(want)
	}
	want.Access = api.AccessWrite
	if target.ReadOnly {
		want.Access = api.AccessRead
	}
	if err := n.unstageIfUnpublished(ctx, want.Name); err != nil {
		return err
	}
	v, err := n.volumes.Load(want.Name)
	if err != nil {
		return err
	}
	// This must not wait: the kubelet unpublishes nothing of a volume while it publishes it.
	if v != nil && v.Access != want.Access && v.Target(target.Path) == nil {
		return waitForNeighbour(v)
	}
	if v, err = n.stage(ctx, want); err != nil {
		return err
	}
	if err := n.publish(v, target, alone); err != nil {
		return errors.Join(err, n.unstageIfUnpublished(ctx, v.Name))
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
func (n *Node) unstageIfUnpublished(ctx context.Context, volume string) error {
	v, err := n.volumes.Load(volume)
	if err != nil || v == nil || v.Access == "" {
		return err
	}
	if targets, err := mountedTargets(v); err != nil || len(targets) > 0 {
		return err
	}
	return n.unstage(ctx, v.Name, v.Path)
}

// mountOptions never has a reader skip recovery. A journal that still needs it
// fails the mount, and does not show a filesystem that is half written.
func mountOptions(v *staged.Volume) []string {
	if v.Access != api.AccessRead {
		return v.Options
	}
	return append(recoveryOptions(v), "ro")
}

func recoveryOptions(v *staged.Volume) []string {
	return slices.DeleteFunc(slices.Clone(v.Options), func(option string) bool {
		return slices.Contains([]string{"ro", "rw", "norecovery", "noload"}, option)
	})
}

// attach never returns a writable device for a reader.
func (n *Node) attach(ctx context.Context, v *staged.Volume, wait bool) (Attachment, error) {
	// Another writer may come and die between a seal and the next attach.
	const mostReplays = 2
	for replays := 1; ; replays++ {
		attachment, err := n.config.Attacher.Attach(ctx, v.Name, v.Access, wait)
		if err != nil || v.Access != api.AccessRead || attachment.ReadOnly {
			return attachment, err
		}
		if err := n.replay(ctx, v, attachment); err != nil {
			return Attachment{}, err
		}
		if replays == mostReplays {
			return Attachment{}, fmt.Errorf("volume %s was recovered, but did not stay sealed; see the log of the agent on node %s", v.Name, n.config.Name)
		}
	}
}

// replay finishes, on a writable device, what a writer that died left undone.
func (n *Node) replay(ctx context.Context, v *staged.Volume, attachment Attachment) (err error) {
	if !v.Raw {
		if err = n.mountStaging(v, attachment.Device, recoveryOptions(v), true); err == nil {
			err = errors.Join(mount.Quiesce(attachment.Device, v.Path, v.FSType), mount.Unmount(v.Path))
		}
	}
	if err == nil {
		err = n.config.Attacher.Seal(ctx, v.Name)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
		defer cancel()
		return errors.Join(fmt.Errorf("recovering the volume after its last writer: %w", err), n.config.Attacher.Detach(ctx, v.Name))
	}
	return nil
}
