package cgroup_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/sluice-storage/sluice/csi/cgroup"
	h "github.com/sluice-storage/sluice/csi/hosttest"
)

const uid = "0a1b2c3d-1111-2222-3333-444455556666"

func TestPodInEachLayout(t *testing.T) {
	const slice = "pod0a1b2c3d_1111_2222_3333_444455556666.slice"
	for name, path := range map[string]string{
		"v1 cgroupfs guaranteed": "blkio/kubepods/pod" + uid,
		"v1 cgroupfs burstable":  "blkio/kubepods/burstable/pod" + uid,
		"v1 systemd":             "blkio/kubepods.slice/kubepods-besteffort.slice/kubepods-besteffort-" + slice,
		"v2 cgroupfs":            "kubepods/besteffort/pod" + uid,
		"v2 systemd guaranteed":  "kubepods.slice/kubepods-" + slice,
		"v2 with a cgroup root":  "kubelet.slice/kubelet-kubepods.slice/kubelet-kubepods-burstable.slice/kubelet-kubepods-burstable-" + slice,
	} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			want := filepath.Join(root, path)
			// Another pod may name its own cgroups as it likes.
			h.Must(t, os.MkdirAll(filepath.Join(filepath.Dir(want), "pod00000000-1111-2222-3333-444455556666", "pod"+uid), 0o755))
			if name[1] == '2' {
				h.Must(t, os.WriteFile(root+"/cgroup.controllers", nil, 0o644))
			}
			if got, err := cgroup.Open(root).Pod(uid); !errors.Is(err, cgroup.ErrNoPod) {
				t.Errorf("before the pod has a cgroup: got %q, %v", got, err)
			}
			h.Must(t, os.Mkdir(want, 0o755))
			if got, err := cgroup.Open(root).Pod(uid); got != want {
				t.Errorf("got %q, %v; want %q", got, err, want)
			}
		})
	}
}

func TestEndContainersSparesTheSandboxAndTheMonitor(t *testing.T) {
	cgroups, dir := h.NewCgroups(t), t.TempDir()
	source := filepath.Join(dir, "pods", uid, "containers")
	h.Must(t, os.MkdirAll(source, 0o755))
	const bind = `mount --bind "$1" "$2"`
	app := h.Start(t, cgroups.Container(t, uid, "app"), bind, source, dir)
	sandbox := h.Start(t, cgroups.Container(t, uid, "sandbox"), "true")
	monitor := h.Start(t, cgroups.Container(t, uid, "crio-conmon-1.scope"), bind, source, dir)

	ended, err := cgroup.Open(cgroups.Root).EndContainers(uid, cgroup.AllButSandbox(uid))
	h.Must(t, err)
	h.Eventually(t, "the application has ended", app.Ended)
	if ended != 1 || sandbox.Ended() || monitor.Ended() {
		t.Errorf("%d were ended; sandbox %t, monitor %t", ended, sandbox.Ended(), monitor.Ended())
	}
}
