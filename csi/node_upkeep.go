package csi

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/csi/cgroup"
	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// lookAgain is how soon a volume is seen to if it is busy, or held elsewhere.
const lookAgain = 2 * time.Second

// keepUp does for a staged volume what the kubelet never asks for. It keeps the
// ceilings current, and gives pods whose device has died a working one.
func (n *Node) keepUp(ctx context.Context, volume string) (time.Duration, error) {
	if !n.locks.TryLock(volume) {
		return lookAgain, nil
	}
	defer n.locks.Unlock(volume)

	v, err := n.volumes.Load(volume)
	if err != nil || v == nil {
		return 0, err
	}
	attachment, dead := n.config.Attacher.Current(volume)
	if inUse, err := n.stillStaged(v); err != nil {
		return 0, err
	} else if !inUse && dead != nil {
		return 0, n.volumes.Remove(volume)
	}
	targets, err := mountedTargets(v)
	if err != nil {
		return 0, err
	}
	if v.Access != "" && len(targets) == 0 {
		return 0, n.unstage(ctx, v.Name, v.Path)
	}
	if dead == nil && adoptCeiling(v, attachment) {
		if err := n.volumes.Save(v); err != nil {
			return 0, err
		}
	}
	var stranded []staged.Target
	for _, target := range targets {
		if dead != nil || target.Attach != attachment.ID {
			stranded = append(stranded, target)
		} else if err := n.limit(v, target); err != nil {
			return 0, err
		}
	}
	err = n.rescue(ctx, v, stranded)
	if errors.Is(err, ErrMustWait) {
		return lookAgain, nil
	}
	return 0, err
}

// adoptCeiling says whether the ceiling has changed.
func adoptCeiling(v *staged.Volume, attachment Attachment) bool {
	ceiling := attachment.Ceiling
	if ceiling == nil || *ceiling == (Ceiling{BytesPerSecond: v.BytesPerSecond, IOPS: v.IOPS}) {
		return false
	}
	v.BytesPerSecond, v.IOPS = ceiling.BytesPerSecond, ceiling.IOPS
	return true
}

// rescue passes over pods that have been deleted. A node that was cut off may
// still run one, which must not write over what its replacement has written.
func (n *Node) rescue(ctx context.Context, v *staged.Volume, stranded []staged.Target) error {
	for _, target := range stranded {
		if pod := target.Pod; pod.UID != "" {
			wanted, err := n.config.PodWanted(ctx, pod.Namespace, pod.Name, pod.UID)
			if err != nil {
				return fmt.Errorf("looking up pod %s/%s, whose device has died: %w", pod.Namespace, pod.Name, err)
			}
			if !wanted {
				continue
			}
		}
		if err := n.prepare(ctx, v, false); err != nil {
			if !errors.Is(err, ErrMustWait) && ctx.Err() == nil {
				n.config.Warn(v.Name, "RemountFailed", fmt.Sprintf("Cannot replace the dead device on node %s: %v", n.config.Name, err))
			}
			return err
		}
		if err := n.restore(v, v.Target(target.Path)); err != nil {
			return err
		}
	}
	return nil
}

// restore covers a target's dead mount with the staged one. The containers have
// the dead one for life, so it ends them, and the kubelet starts them again.
// Until the target's attach is saved, a successor does all this over.
func (n *Node) restore(v *staged.Volume, target *staged.Target) error {
	// A container knows a raw device by its number. The kubelet holds open only the first
	// that a pod is given, so were this one to die too, another volume could take its number.
	if v.Raw {
		if _, err := n.view(v); err != nil {
			return err
		}
	}
	if err := n.bind(v, *target); err != nil {
		return err
	}
	ended, err := n.endContainers(v, *target)
	if err != nil {
		return fmt.Errorf("ending the containers of pod %s/%s: %w", target.Pod.Namespace, target.Pod.Name, err)
	}
	message := fmt.Sprintf("The device on node %s stopped working: %s. The volume has been attached again", n.config.Name, v.Broken)
	if ended > 0 {
		message += fmt.Sprintf(", and %d of the containers of pod %s ended so that they restart on it", ended, target.Pod.Name)
	}
	n.config.Warn(v.Name, "Remounted", message+". Writes that were not flushed may be lost.")

	target.Attach = v.Attach
	if !slices.ContainsFunc(v.Targets, func(t staged.Target) bool { return t.Attach != v.Attach }) {
		v.Broken = ""
	}
	return n.volumes.Save(v)
}

func (n *Node) endContainers(v *staged.Volume, target staged.Target) (int, error) {
	uid := target.Pod.UID
	if uid == "" {
		return 0, nil
	}
	// A container gets a raw volume as a device node, at a path that we are not told.
	if v.Raw {
		return n.cgroups.EndContainers(uid, cgroup.AllButSandbox(uid))
	}
	working, err := device.At(v.Device)
	if err != nil {
		return 0, err
	}
	stack, err := mount.At(target.Path)
	if err != nil {
		return 0, err
	}
	dead := slices.DeleteFunc(stack, func(d device.Number) bool { return d == working })
	return n.cgroups.EndContainers(uid, cgroup.Mounting(dead))
}
