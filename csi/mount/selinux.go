package mount

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// SELinuxMode is what SELinux does on a node.
type SELinuxMode int

// The modes.
const (
	SELinuxDisabled SELinuxMode = iota
	SELinuxPermissive
	SELinuxEnforcing
)

// SharedContext is the mount option that shows every file with a label which any container
// may use, since it has no MCS category. The labels on disk stay as they are.
const SharedContext = "context=system_u:object_r:container_file_t:s0"

const selinuxConfig = "/etc/selinux/config"

// SetUpSELinux returns the node's mode, and sees that mount(8) passes contexts on to the kernel.
// It drops them silently unless it finds both a selinuxfs, as in the host's root, and a selinuxConfig.
func SetUpSELinux() (SELinuxMode, error) {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("selinuxfs"))
	if len(mounts) == 0 {
		return SELinuxDisabled, err
	}
	mode := SELinuxEnforcing
	if enforce, _ := os.ReadFile(filepath.Join(mounts[0].Mountpoint, "enforce")); string(enforce) == "0" {
		mode = SELinuxPermissive
	}
	if _, err = os.Stat(selinuxConfig); errors.Is(err, fs.ErrNotExist) {
		err = errors.Join(os.MkdirAll(filepath.Dir(selinuxConfig), 0o755), os.WriteFile(selinuxConfig, nil, 0o644))
	}
	return mode, err
}

// SetsContext reports whether options choose the files' labels, and so rule out SharedContext.
func SetsContext(options []string) bool {
	return slices.ContainsFunc(options, func(option string) bool {
		return strings.HasPrefix(option, "context=") || strings.HasPrefix(option, "defcontext=")
	})
}
