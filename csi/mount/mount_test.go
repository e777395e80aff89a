package mount_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/device"
	h "github.com/sluice-storage/sluice/csi/hosttest"
	"github.com/sluice-storage/sluice/csi/mount"
)

func folder(t *testing.T, parent, name string) string {
	t.Helper()
	path := filepath.Join(parent, name)
	h.Must(t, os.Mkdir(path, 0o755))
	return path
}

func mounted(t *testing.T, path string) device.Number {
	t.Helper()
	loop := h.Loop(t, h.Image(t))
	h.Must(t, mount.Format(loop, api.FSTypeExt4))
	h.Must(t, mount.Mount(loop, path, api.FSTypeExt4, nil))
	return h.Number(t, loop)
}

func TestFormatMountAndUnmount(t *testing.T) {
	for _, fsType := range []api.FSType{api.FSTypeExt4, api.FSTypeXFS} {
		t.Run(string(fsType), func(t *testing.T) {
			loop, path := h.Loop(t, h.Image(t)), folder(t, h.Folder(t), "-with a space")
			// A volume whose first mkfs was never recorded gets a second.
			h.Must(t, mount.Format(loop, fsType))
			h.Must(t, mount.Format(loop, fsType))
			h.Must(t, mount.Check(loop, fsType))
			h.Must(t, mount.Mount(loop, path, fsType, []string{"noexec"}))

			var fs unix.Statfs_t
			h.Must(t, unix.Statfs(path, &fs))
			if fs.Bsize != 4096 || fs.Flags&unix.ST_NOEXEC == 0 {
				t.Errorf("block size %d and flags %#x; want 4096 and noexec", fs.Bsize, fs.Flags)
			}
			before, err := mount.UsageOf(path, fsType)
			h.Must(t, err)
			h.Must(t, os.WriteFile(path+"/file", make([]byte, 8<<20), 0o600))
			h.Must(t, mount.SyncFilesystem(path))
			after, err := mount.UsageOf(path, fsType)
			h.Must(t, err)
			if after.UsedBytes-before.UsedBytes < 8<<20 || after.UsedInodes != before.UsedInodes+1 || after.TotalBytes > h.ImageSize {
				t.Errorf("a file of 8 MiB took the usage from %+v to %+v", before, after)
			}

			h.Must(t, mount.Unmount(path))
			if _, err := mount.UsageOf(path, fsType); !errors.Is(err, mount.ErrNotMounted) {
				t.Errorf("the usage of a bare folder: got %v", err)
			}
			h.Must(t, mount.Unmount(path))
			if _, err := os.Stat(path + "/file"); !errors.Is(err, os.ErrNotExist) {
				t.Errorf("the file is still there after the unmount: %v", err)
			}
		})
	}
}

func TestCheckFailsWithoutAFilesystem(t *testing.T) {
	if err := mount.Check(h.Loop(t, h.Image(t)), api.FSTypeExt4); err == nil || !strings.Contains(err.Error(), "superblock") {
		t.Errorf("got %v, want e2fsck's complaint", err)
	}
}

func TestReadOnlyBindIsReadOnlyInOtherNamespaces(t *testing.T) {
	dir := h.Folder(t)
	source, target := folder(t, dir, "source"), folder(t, dir, "target")
	other := h.Start(t, "", "true")
	mounted(t, source)
	h.Must(t, mount.Bind(source, target, true))

	for _, root := range []string{"", fmt.Sprintf("/proc/%d/root", other.PID)} {
		if err := os.WriteFile(root+target+"/file", nil, 0o600); !errors.Is(err, unix.EROFS) {
			t.Errorf("writing under %q: got %v, want EROFS", root+target, err)
		}
	}
	h.Must(t, os.WriteFile(source+"/file", nil, 0o600))
}

func TestBindsAreCoveredAndRemovedOneByOne(t *testing.T) {
	dir := h.Folder(t)
	old, fresh, a, b := folder(t, dir, "old"), folder(t, dir, "fresh"), folder(t, dir, "a"), folder(t, dir, "b")
	oldNumber, freshNumber := mounted(t, old), mounted(t, fresh)
	expect := func(path string, want ...device.Number) {
		t.Helper()
		if got, err := mount.At(path); err != nil || !slices.Equal(got, want) {
			t.Errorf("at %s: got %v, %v; want %v", path, got, err, want)
		}
	}
	h.Must(t, mount.Bind(old, a, false))
	h.Must(t, mount.Bind(old, b, false))
	h.Must(t, mount.Bind(fresh, a, false))
	expect(a, oldNumber, freshNumber)
	expect(b, oldNumber)

	h.Must(t, mount.Bind(fresh, b, false))
	h.Must(t, mount.Unmount(a))
	expect(a)
	expect(b, oldNumber, freshNumber)
	expect(old, oldNumber)
}

func TestReadOnlyView(t *testing.T) {
	loop := h.Loop(t, h.Image(t))
	// This is how the kubelet holds a raw volume.
	kubelets := h.Loop(t, loop)
	view, err := mount.ReadOnlyView(loop)
	h.Must(t, err)
	if again, err := mount.ReadOnlyView(loop); err != nil || again != view || view == kubelets {
		t.Errorf("the views are %s and %s (%v), and the kubelet's device is %s", view, again, err, kubelets)
	}
	if err := os.WriteFile(view, make([]byte, 4096), 0); err == nil {
		t.Error("the view took a write")
	}
	h.Must(t, mount.RemoveViews(loop))
	h.Eventually(t, "only the kubelet's device is left", func() bool {
		return h.Run(t, "losetup", "--associated", loop, "--noheadings", "--output", "NAME") == kubelets
	})
}

func TestOptions(t *testing.T) {
	got, err := mount.Options([]string{"noatime,discard", "", `context="a:b:c1,c2"`})
	if want := []string{"noatime", "discard", `context="a:b:c1,c2"`}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	for _, bad := range []string{"bind", "noatime,remount", "loop=/dev/loop0", "X-mount.mkdir", "nofail", `context="a`} {
		if _, err := mount.Options([]string{bad}); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}
