package pods_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/sluice-storage/sluice/agent/attach"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	host "github.com/sluice-storage/sluice/csi/hosttest"
	"github.com/sluice-storage/sluice/csi/mount"
)

func eachFilesystem(t *testing.T, test func(*testing.T, *nodeFixture)) {
	for _, fsType := range []api.FSType{api.FSTypeExt4, api.FSTypeXFS} {
		t.Run(string(fsType), func(t *testing.T) { test(t, newNodeFixture(t, fsType)) })
	}
}

func TestNodeSharesAFilesystemBetweenPods(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		f.must(f.stage(), f.stage(), f.publish(podA, false), f.publish(podA, false), f.publish(podB, true))
		f.must(os.WriteFile(f.target(podA)+"/file", []byte("data"), 0o600))
		f.expectFile(podB, "data")
		if err := os.Remove(f.target(podB) + "/file"); !errors.Is(err, unix.EROFS) {
			t.Errorf("removing through the read-only mount: got %v, want EROFS", err)
		}
		f.refused(f.publish(podB, false), codes.AlreadyExists, "readonly=true")
		f.refused(f.unstage(), codes.FailedPrecondition, "still published")

		stats, err := f.client.NodeGetVolumeStats(t.Context(), &spec.NodeGetVolumeStatsRequest{VolumeId: volumeName, VolumePath: f.target(podA)})
		f.must(err)
		if total := stats.Usage[0].Total; total < host.ImageSize/2 || total > host.ImageSize || stats.Usage[1].Used == 0 {
			t.Errorf("got %v", stats)
		}

		f.must(f.unpublish(podA), f.unpublish(podA), f.unpublish(podB), f.unstage(), f.unstage())
		f.expectNothingLeft()
		f.must(f.stage(), f.publish(podB, false))
		f.expectFile(podB, "data")
	})
}

func TestNodeNeverFormatsAVolumeThatIsInUse(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		// To a probe this volume looks new.
		f.with(func(v *loopVolume) { v.inUse = true })
		f.refused(f.stage(), codes.Internal, "never formatted again")
		f.expectNothingLeft()
		var image unix.Stat_t
		if err := unix.Stat(f.image, &image); err != nil || image.Blocks != 0 {
			t.Errorf("%d sectors were written (%v)", image.Blocks, err)
		}
	})
}

func TestNodeLetsGoAfterABadMountOption(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.capability.GetMount().MountFlags = []string{"no-such-option"}
	f.refused(f.stage(), codes.Internal, "check the mount options")
	f.expectNothingLeft()

	f.capability.GetMount().MountFlags = []string{"noexec"}
	f.must(f.stage(), f.publish(podA, false))
	var fs unix.Statfs_t
	if err := unix.Statfs(f.target(podA), &fs); err != nil || fs.Flags&unix.ST_NOEXEC == 0 || f.state().formats != 1 {
		t.Errorf("flags %#x (%v) after %d formats; want noexec after one", fs.Flags, err, f.state().formats)
	}
}

func TestNodeRefusals(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	for _, volume := range []string{"../escape", "absent"} {
		_, err := f.client.NodeStageVolume(t.Context(), &spec.NodeStageVolumeRequest{VolumeId: volume, StagingTargetPath: f.staging(), VolumeCapability: f.capability})
		f.refused(err, codes.NotFound, "volume")
	}
	f.with(func(v *loopVolume) { v.heldElsewhere = true })
	f.refused(f.stage(), codes.FailedPrecondition, "cannot be attached yet")
	f.expectNothingLeft()

	f.with(func(v *loopVolume) { v.heldElsewhere = false })
	f.capability.AccessMode.Mode = spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	f.must(f.stage(), f.publish(podA, false))
	f.refused(f.publish(podB, false), codes.FailedPrecondition, "ReadWriteOncePod")
	f.must(f.unpublish(podA), f.publish(podB, false))
}

func TestNodeRawVolume(t *testing.T) {
	f := newNodeFixture(t, "")
	f.must(f.stage(), f.publish(podA, false), f.publish(podB, true), f.publish(podB, true))
	if !f.state().inUse {
		t.Error("the volume was handed out while it was recorded as blank")
	}
	data := bytes.Repeat([]byte{7}, 4096)
	f.must(os.WriteFile(f.target(podA), data, 0))
	if err := os.WriteFile(f.target(podB), make([]byte, 4096), 0); err == nil {
		t.Error("the read-only device took a write")
	}
	if got := host.Run(t, "head", "-c", "4096", f.target(podB)); got != string(data) {
		t.Errorf("the read-only device reads %.8q", got)
	}
	stats, err := f.client.NodeGetVolumeStats(t.Context(), &spec.NodeGetVolumeStatsRequest{VolumeId: volumeName, VolumePath: f.dir})
	if err != nil || stats.Usage[0].Total != host.ImageSize {
		t.Errorf("got %v, %v", stats, err)
	}

	f.must(f.unpublish(podB), f.unpublish(podA), f.unstage())
	f.expectNothingLeft()
	host.Eventually(t, "the read-only view is gone", func() bool { return host.Run(t, "losetup", "--associated", f.state().attachment.Device) == "" })
}

func TestNodeKeepsCeilingsAcrossARestart(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.must(f.stage(), f.publish(podA, false))
	number := host.Number(t, f.state().attachment.Device)
	expect := func(container string, want int64) {
		t.Helper()
		dir := f.cgroups.Container(t, podA, container)
		host.Eventually(t, container+" has its limit", func() bool { return f.cgroups.WriteLimit(t, dir, number) == want })
	}
	expect("first", 1<<20)
	f.with(func(v *loopVolume) { v.ceiling = &attach.Ceiling{BytesPerSecond: 2 << 20} })
	f.node.Loop.Add(volumeName)
	expect("first", 2<<20)

	// The new agent cannot reach the API server, so it is not told the ceiling.
	f.stop()
	f.with(func(v *loopVolume) { v.ceiling = nil })
	f.start()
	expect("second", 2<<20)
	f.must(f.unpublish(podA))
	expect("second", 0)
}

func TestNodeMovesPodsOffADeadDevice(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		sandbox := host.Start(t, f.cgroups.Container(t, podA, "sandbox"), `umount -l "$1"`, f.dir)
		f.must(f.stage(), f.publish(podA, false), f.publish(podB, true))
		f.must(os.WriteFile(f.target(podA)+"/file", []byte("data"), 0o600))
		app := host.Start(t, f.cgroups.Container(t, podA, "app"), "mount --make-rprivate /")

		f.stop()
		f.killDevice()
		f.start()
		f.awaitWarnings(2, "Remounted: The device on node node-1 stopped working: the test killed it")
		host.Eventually(t, "the application has ended", app.Ended)
		if sandbox.Ended() {
			t.Error("a container without the volume was ended")
		}
		if stack, err := mount.At(f.target(podA)); len(stack) != 2 {
			t.Errorf("the target has the mounts %v (%v), so it was bare for a moment", stack, err)
		}
		f.expectFile(podA, "data")
		f.must(os.WriteFile(f.target(podA)+"/file", []byte("more"), 0o600), f.unpublish(podA))
		f.expectFile(podB, "more")
		if err := os.Remove(f.target(podB) + "/file"); !errors.Is(err, unix.EROFS) {
			t.Errorf("removing through the read-only mount: got %v, want EROFS", err)
		}
		f.must(f.unpublish(podB), f.unstage())
		f.expectNothingLeft()
	})
}

func TestNodeReplacesADeposedRawDeviceOnceTheVolumeIsFree(t *testing.T) {
	f := newNodeFixture(t, "")
	f.must(f.stage(), f.publish(podA, false))
	f.with(func(v *loopVolume) { v.heldElsewhere, v.attached = true, false })
	f.node.Loop.Add(volumeName)
	host.Eventually(t, "the node has asked for the volume", func() bool { return f.state().refusals > 0 })
	f.refused(f.publish(podB, false), codes.FailedPrecondition, "cannot be attached yet")

	f.with(func(v *loopVolume) { v.heldElsewhere = false })
	f.awaitWarnings(1, "Remounted")
	if got, want := host.Number(t, f.target(podA)), host.Number(t, f.state().attachment.Device); got != want {
		t.Errorf("the target is device %v, and the working one is %v", got, want)
	}

	// Were the new device to die too, its number must not be free for another volume.
	holders := func() string { return host.Run(t, "losetup", "--associated", f.state().attachment.Device) }
	if holders() == "" {
		t.Error("nothing holds the new device open for its pod")
	}
	if f.must(f.publish(podB, true), f.unpublish(podB)); holders() == "" {
		t.Error("the new device was let go when another pod left")
	}
	f.must(f.unpublish(podA), f.unstage())
	f.expectNothingLeft()
	host.Eventually(t, "the new device is let go", func() bool { return holders() == "" })
}

func TestNodeDoesNotAttachForADeletedPod(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeXFS)
	f.must(f.stage(), f.publish(podA, false))
	f.with(func(v *loopVolume) { v.podsDeleted = true })
	f.killDevice()
	f.node.Loop.Add(volumeName)
	host.Eventually(t, "the node has looked for the pod", func() bool { return f.state().podLookups > 0 })
	f.must(f.unpublish(podA), f.unstage())
	f.expectNothingLeft()
	if count := f.state().attachment.ID; count != 1 {
		t.Errorf("the volume was attached %d times", count)
	}
}

func TestNodeForgetsTheLastBoot(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.capability.AccessMode.Mode = spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	f.must(f.stage(), f.publish(podA, false))
	f.stop()
	f.must(mount.Unmount(f.target(podA)), mount.Unmount(f.staging()), f.Detach(t.Context(), volumeName))
	f.must(os.WriteFile(f.dir+"/state/torn.json", []byte(`{"form`), 0o600))
	f.start()

	host.Eventually(t, "no volume counts as staged", func() bool { return !f.node.Mounts.Staged(volumeName) && !f.node.Mounts.Staged("torn") })
	f.must(f.stage(), f.publish(podB, false), f.unpublish(podA))
	if warnings := f.state().warnings; len(warnings) > 0 {
		t.Errorf("got %q", warnings)
	}
}

func TestNodeFinishesACallBeforeItStops(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	ctx, hangUp := context.WithCancel(t.Context())
	f.with(func(v *loopVolume) {
		v.beforeFormat = func() {
			f.cancel()
			<-ctx.Done()
		}
	})
	_, err := f.client.NodeStageVolume(ctx, &spec.NodeStageVolumeRequest{VolumeId: volumeName, StagingTargetPath: f.staging(), VolumeCapability: f.capability})
	hangUp()
	<-f.stopped
	if mounted, _ := mount.Mounted(f.staging()); err == nil || !mounted {
		t.Errorf("when the node had stopped, the call had returned %v and mounted was %t", err, mounted)
	}
}

func TestNodeTellsTheKubeletWhereItIs(t *testing.T) {
	f := newNodeFixture(t, "")
	info, err := registration.NewRegistrationClient(f.dial(f.registration())).GetInfo(t.Context(), &registration.InfoRequest{})
	f.must(err)
	node, err := spec.NewNodeClient(f.dial(info.Endpoint)).NodeGetInfo(t.Context(), &spec.NodeGetInfoRequest{})
	if err != nil || node.NodeId != "node-1" || info.Name != api.DriverName || info.Type != registration.CSIPlugin {
		t.Errorf("got %v and %v, %v", info, node, err)
	}
}

func TestNodeLetsGoOfAVolumeWhenItsOwnDiskIsFull(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.must(f.stage(), f.publish(podA, false))
	f.must(unix.Mount("", f.dir, "", unix.MS_REMOUNT, "size=64k"))
	if err := os.WriteFile(f.dir+"/filler", make([]byte, 128<<10), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk: got %v", err)
	}
	f.must(f.unpublish(podA), f.unstage())
	f.expectNothingLeft()
}
