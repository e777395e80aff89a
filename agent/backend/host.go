package backend

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	securejoin "github.com/cyphar/filepath-securejoin"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// host is where the node's / is seen. Its methods take and give paths as the node has them.
type host string

// nodeFolders are where a node keeps its system, its logs and its containers' images.
var nodeFolders = []string{"/", "/var/log", "/var/lib/containerd", "/var/lib/containers", "/var/lib/docker", "/var/lib/rancher"}

const uuidFolder = "/dev/disk/by-uuid"

// locate returns a path as it is seen here. An absolute symlink on the host must lead to the host's folder, not the container's.
func (h host) locate(path string) (string, error) { return securejoin.SecureJoin(string(h), path) }

// onNode is the reverse of locate. What lies above the node's / counts as that.
func (h host) onNode(located string) string {
	relative, err := filepath.Rel(string(h), located)
	if err != nil || !filepath.IsLocal(relative) {
		return "/"
	}
	return filepath.Join("/", relative)
}

// mount is one that is seen now.
type mount struct {
	api.Mount
	// stacked is set if it hides another filesystem that is mounted at the same point.
	stacked bool
}

// mountOf returns the mount that holds a path.
func (h host) mountOf(path string) (mount, error) {
	located, err := h.locate(path)
	if err != nil {
		return mount{}, err
	}
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, located, 0, unix.STATX_MNT_ID, &stat); err != nil {
		return mount{}, &os.PathError{Op: "stat", Path: located, Err: err}
	}
	// A node may have thousands of mounts, and its disks come early among them.
	table, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return false, uint64(m.ID) == stat.Mnt_id })
	if err != nil {
		return mount{}, fmt.Errorf("reading the mount table: %w", err)
	}
	if len(table) == 0 || uint64(table[len(table)-1].ID) != stat.Mnt_id {
		return mount{}, fmt.Errorf("the filesystem of %s is not in the mount table", located)
	}
	info := table[len(table)-1]
	m := mount{
		Mount: api.Mount{
			Point: h.onNode(info.Mountpoint), Root: info.Root, Type: info.FSType,
			Device: fmt.Sprintf("%d:%d", info.Major, info.Minor), UUID: h.uuidOf(info),
		},
		stacked: slices.ContainsFunc(table, func(below *mountinfo.Info) bool {
			return below.ID == info.Parent && below != info && below.Mountpoint == info.Mountpoint && below.FSType != "autofs"
		}),
	}
	point := filepath.Join(string(h), m.Point)
	var fs unix.Statfs_t
	if err := cmp.Or(unix.Statfs(point, &fs), unix.Statx(unix.AT_FDCWD, point, 0, unix.STATX_BTIME, &stat)); err != nil {
		return mount{}, &os.PathError{Op: "stat", Path: point, Err: err}
	}
	m.FSID = fmt.Sprintf("%08x%08x", uint32(fs.Fsid.Val[0]), uint32(fs.Fsid.Val[1]))
	if stat.Mask&unix.STATX_BTIME != 0 {
		m.Born = stat.Btime.Sec*1e9 + int64(stat.Btime.Nsec)
	}
	return m, nil
}

// uuidOf is empty on a node without udev.
func (h host) uuidOf(m *mountinfo.Info) string {
	links, _ := os.ReadDir(filepath.Join(string(h), uuidFolder))
	for _, link := range links {
		if device, attached := h.deviceOf(link.Name()); attached && device == unix.Mkdev(uint32(m.Major), uint32(m.Minor)) {
			return link.Name()
		}
	}
	return ""
}

// deviceOf finds a filesystem among the node's disks, mounted or not.
func (h host) deviceOf(uuid string) (device uint64, attached bool) {
	var stat unix.Stat_t
	path, err := h.locate(filepath.Join(uuidFolder, uuid))
	attached = err == nil && unix.Stat(path, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFBLK
	return stat.Rdev, attached
}

// devicesOf are those of the folders that exist.
func (h host) devicesOf(folders []string) (devices []string) {
	for _, folder := range folders {
		if m, err := h.mountOf(folder); err == nil {
			devices = append(devices, m.Device)
		}
	}
	return devices
}

// awaitedMount is where /etc/fstab has a disk that would hold a folder and is not mounted, or is empty.
func (h host) awaitedMount(folder string, holder mount) string {
	table, _ := os.ReadFile(filepath.Join(string(h), "/etc/fstab")) // Not every node has one.
	located, _ := h.locate(folder)
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") || !filepath.IsAbs(fields[1]) || len(fields) > 3 && slices.Contains(strings.Split(fields[3], ","), "noauto") {
			continue
		}
		point, err := h.locate(strings.ReplaceAll(fields[1], `\040`, " "))
		if err == nil && strings.HasPrefix(located+"/", point+"/") && len(h.onNode(point)) > len(holder.Point) {
			return h.onNode(point)
		}
	}
	return ""
}
