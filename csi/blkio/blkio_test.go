package blkio_test

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/sluice-storage/sluice/csi/blkio"
	"github.com/sluice-storage/sluice/csi/cgroup"
	"github.com/sluice-storage/sluice/csi/device"
	h "github.com/sluice-storage/sluice/csi/hosttest"
)

const uid = "0a1b2c3d-1111-2222-3333-444455556666"

func start(t *testing.T, root string) *blkio.Enforcer {
	enforcer := blkio.NewEnforcer(cgroup.Open(root), slog.New(slog.NewTextHandler(t.Output(), nil)))
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() { enforcer.Run(ctx); close(done) }()
	t.Cleanup(func() { stop(); <-done })
	return enforcer
}

func TestLimitFollowsAPodsContainers(t *testing.T) {
	cgroups := h.NewCgroups(t)
	disk, other := h.Number(t, h.Loop(t, h.Image(t))), h.Number(t, h.Loop(t, h.Image(t)))
	enforcer := start(t, cgroups.Root)
	expect := func(what, container string, number device.Number, want int64) {
		t.Helper()
		h.Eventually(t, what, func() bool { return cgroups.WriteLimit(t, container, number) == want })
	}

	enforcer.Set("a", blkio.Limit{Pod: uid, Device: disk, BytesPerSecond: 1 << 20})
	first := cgroups.Container(t, uid, "first")
	expect("a pod that came late is limited", first, disk, 1<<20)
	restarted := cgroups.Container(t, uid, "restarted")
	expect("a restarted container is limited", restarted, disk, 1<<20)

	enforcer.Set("a", blkio.Limit{Pod: uid, Device: disk, BytesPerSecond: 2 << 20})
	expect("the limit has changed", first, disk, 2<<20)

	enforcer.Set("b", blkio.Limit{Pod: uid, Device: other, BytesPerSecond: 3 << 20})
	enforcer.Remove("a")
	expect("the limit is lifted", restarted, disk, 0)
	expect("the pod's other volume is still followed", cgroups.Container(t, uid, "last"), other, 3<<20)
}

func TestWhatEachVersionIsTold(t *testing.T) {
	const v1 = "blkio/kubepods/pod" + uid + "/container/blkio.throttle."
	const v2 = "kubepods/pod" + uid + "/io.max"
	for name, files := range map[string]map[string][2]string{
		"v1": {
			v1 + "read_bps_device": {"7:3 4096", "7:3 0"}, v1 + "write_bps_device": {"7:3 4096", "7:3 0"},
			v1 + "read_iops_device": {"7:3 1", "7:3 0"}, v1 + "write_iops_device": {"7:3 1", "7:3 0"},
		},
		"v2": {
			"cgroup.controllers": {},
			v2:                   {"7:3 rbps=4096 wbps=4096 riops=2 wiops=2", "7:3 rbps=max wbps=max riops=max wiops=max"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			for file := range files {
				h.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(root, file)), 0o755))
				h.Must(t, os.WriteFile(filepath.Join(root, file), nil, 0o644))
			}
			expect := func(step int) {
				t.Helper()
				for file, want := range files {
					h.Eventually(t, file+" holds "+want[step], func() bool {
						got, _ := os.ReadFile(filepath.Join(root, file))
						return string(got) == want[step]
					})
				}
			}
			enforcer := start(t, root)
			enforcer.Set("a", blkio.Limit{Pod: uid, Device: device.Number{Major: 7, Minor: 3}, BytesPerSecond: 4096, IOPS: 1})
			expect(0)
			enforcer.Remove("a")
			expect(1)
		})
	}
}
