package csi

import (
	"context"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/mount"
)

// Sync writes back what this node's kernel holds of a volume, if it is staged here for
// writing. It holds up no I/O, waits for no other call, and returns when ctx ends.
func (n *Node) Sync(ctx context.Context, volume string) error {
	// A sync that waits for its device cannot be ended, so only one may be left waiting.
	if err := n.syncs.Lock(ctx, volume); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		defer n.syncs.Unlock(volume)
		done <- n.writeBack(volume)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (n *Node) writeBack(volume string) error {
	v, err := n.volumes.Load(volume)
	if err != nil || v == nil || v.Access == api.AccessRead || !n.working(v) {
		return err
	}
	if v.Raw {
		return mount.SyncDevice(v.Device)
	}
	if mounted, err := mount.Mounted(v.Path); err != nil || !mounted {
		return err
	}
	return mount.SyncFilesystem(v.Path)
}
