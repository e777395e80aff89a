package staged

import (
	"fmt"
	"slices"

	"github.com/sluice-storage/sluice/csi/mount"
)

// Under SELinux a volume's files have the label of the last pod that could write them, and the
// kubelet relabels them for no pod that has the volume read-only. Such a pod needs mount.SharedContext.
// A context is the filesystem's and not one mount's, so it holds for all the pods on a node.

func (m *Mounts) mayShareLabel(v *Volume) bool {
	return m.SELinux != mount.SELinuxDisabled && !v.Raw && !mount.SetsContext(v.Options)
}

func (m *Mounts) sharesLabel(v *Volume, options []string) bool {
	return m.mayShareLabel(v) && (v.SharedLabel || slices.Contains(options, "ro"))
}

// ShareLabel readies a staged volume, which is published nowhere, for a pod that only reads.
// The kubelet does not say so as it stages, so the filesystem may be mounted anew.
func (m *Mounts) ShareLabel(v *Volume) error {
	if !m.mayShareLabel(v) || m.sharesLabel(v, optionsOf(v)) {
		return nil
	}
	// Sync passes over a volume that is not mounted, so nothing may be left to write back by then.
	if err := v.syncIfMounted(); err != nil {
		return err
	}
	// If this is cut short, the next publish mounts it.
	if err := mount.Unmount(v.Path); err != nil {
		return err
	}
	v.SharedLabel = true
	if err := m.Save(v); err != nil {
		return err
	}
	return m.Mount(v, v.Device, false)
}

// mountLabelled does without a shared label that the kernel refuses. The node's policy may lack
// it, or another namespace may still have the filesystem, and the pod's own label may well do.
func (m *Mounts) mountLabelled(v *Volume, device string, options []string) error {
	if !m.sharesLabel(v, options) {
		return mount.Mount(device, v.Path, v.FSType, options)
	}
	refusal := mount.Mount(device, v.Path, v.FSType, append(slices.Clone(options), mount.SharedContext))
	if refusal == nil {
		return nil
	}
	if err := mount.Mount(device, v.Path, v.FSType, options); err != nil {
		return err
	}
	if m.SELinux == mount.SELinuxEnforcing {
		m.config.Warn(v.Name, "LabelRefused", fmt.Sprintf("Node %s refused the mount option %s, so SELinux may deny readers the files. "+
			"If it does, give them the writer's seLinuxOptions.level, or put a context of the node's policy in the PersistentVolume's mountOptions: %v",
			m.config.Node, mount.SharedContext, refusal))
	}
	if !v.SharedLabel {
		return nil
	}
	// The next pod that only reads tries again.
	v.SharedLabel = false
	return m.Save(v)
}
