package pods

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/agent/attach"
	"github.com/sluice-storage/sluice/csi"
	"github.com/sluice-storage/sluice/csi/staged"
)

// lookAgain is how soon a volume is seen to if it is busy, or held elsewhere.
const lookAgain = 2 * time.Second

// reconcile does for a staged volume what the kubelet never asks for. It keeps the
// ceilings current, and gives pods whose device has died a working one.
func (s *Volumes) reconcile(ctx context.Context, volume string) (time.Duration, error) {
	if !s.locks.TryLock(volume) {
		return lookAgain, nil
	}
	defer s.locks.Unlock(volume)

	v, err := s.Mounts.Load(volume)
	if err != nil || v == nil {
		return 0, err
	}
	attachment, dead := s.Attacher.Current(volume)
	if inUse, err := s.stillStaged(v); err != nil {
		return 0, err
	} else if !inUse && dead != nil {
		return 0, s.Mounts.Remove(volume)
	}
	targets, err := v.MountedTargets()
	if err != nil {
		return 0, err
	}
	if v.Access != "" && len(targets) == 0 {
		return 0, s.unstage(ctx, v.Name, v.Path)
	}
	if dead == nil && adoptCeiling(v, attachment) {
		if err := s.Mounts.Save(v); err != nil {
			return 0, err
		}
	}
	var stranded []staged.Target
	for _, target := range targets {
		if dead != nil || target.Attach != attachment.ID {
			stranded = append(stranded, target)
		} else if err := s.Mounts.Limit(v, target); err != nil {
			return 0, err
		}
	}
	err = s.rescue(ctx, v, stranded)
	if errors.Is(err, csi.ErrMustWait) {
		return lookAgain, nil
	}
	return 0, err
}

// adoptCeiling says whether the ceiling has changed.
func adoptCeiling(v *staged.Volume, attachment attach.Attachment) bool {
	ceiling := attachment.Ceiling
	if ceiling == nil || *ceiling == (attach.Ceiling{BytesPerSecond: v.BytesPerSecond, IOPS: v.IOPS}) {
		return false
	}
	v.BytesPerSecond, v.IOPS = ceiling.BytesPerSecond, ceiling.IOPS
	return true
}

// rescue passes over pods that have been deleted. A node that was cut off may
// still run one, which must not write over what its replacement has written.
func (s *Volumes) rescue(ctx context.Context, v *staged.Volume, stranded []staged.Target) error {
	for _, target := range stranded {
		if pod := target.Pod; pod.UID != "" {
			wanted, err := s.PodWanted(ctx, pod.Namespace, pod.Name, pod.UID)
			if err != nil {
				return fmt.Errorf("looking up pod %s/%s, whose device has died: %w", pod.Namespace, pod.Name, err)
			}
			if !wanted {
				continue
			}
		}
		if err := s.prepare(ctx, v, false); err != nil {
			if !errors.Is(err, csi.ErrMustWait) && ctx.Err() == nil {
				s.Warn(v.Name, "RemountFailed", fmt.Sprintf("Cannot replace the dead device on node %s: %v", s.Node, err))
			}
			return err
		}
		if err := s.Mounts.Remount(v, v.Target(target.Path)); err != nil {
			return err
		}
	}
	return nil
}
