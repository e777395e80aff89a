package pods_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	host "github.com/sluice-storage/sluice/csi/hosttest"
	"github.com/sluice-storage/sluice/csi/mount"
)

const grownSize = 2 * host.ImageSize

var filesystems = []api.FSType{api.FSTypeExt4, api.FSTypeXFS}

func (f *nodeFixture) Grow(context.Context, string) (int64, error) {
	device := f.state().attachment.Device
	host.Run(f.t, "losetup", "--set-capacity", device)
	return host.Number(f.t, device).Size()
}

func (f *nodeFixture) expand(size int64) error {
	_, err := f.client.NodeExpandVolume(f.t.Context(), &spec.NodeExpandVolumeRequest{
		VolumeId: volumeName, VolumePath: f.target(podA), CapacityRange: &spec.CapacityRange{RequiredBytes: size},
	})
	return err
}

// expectRoom checks whether podA's filesystem is larger than the image first was.
func (f *nodeFixture) expectRoom(grown bool) {
	f.t.Helper()
	usage, err := mount.UsageOf(f.target(podA), f.fsType)
	if err != nil || usage.TotalBytes > host.ImageSize != grown {
		f.t.Errorf("the filesystem has %d bytes (%v); want it grown: %t", usage.TotalBytes, err, grown)
	}
}

// writeAndVerify keeps rewriting a file past the page cache and reading it back, until stop.
func writeAndVerify(t *testing.T, path string) (stop func()) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR|unix.O_DIRECT|unix.O_DSYNC, 0o600)
	host.Must(t, err)
	const block = 64 << 10
	aligned, err := unix.Mmap(-1, 0, 2*block, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	host.Must(t, err)
	written, read := aligned[:block], aligned[block:]
	ctx, cancel := context.WithCancel(t.Context())
	began, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		var err error
		for i := int64(0); err == nil && ctx.Err() == nil; i++ {
			rand.Read(written)
			_, writeErr := file.WriteAt(written, i%256*block)
			_, readErr := file.ReadAt(read, i%256*block)
			if err = errors.Join(writeErr, readErr); err == nil && !bytes.Equal(written, read) {
				err = errors.New("a block came back changed")
			}
			if i == 0 {
				close(began)
			}
		}
		ended <- errors.Join(err, file.Close(), unix.Munmap(aligned))
	}()
	<-began
	return func() { cancel(); host.Must(t, <-ended) }
}

// Without CAP_SYS_RESOURCE this tests what happens to ext4 instead. The soak's virtual machine has it.
func TestGrowthUnderWrites(t *testing.T) {
	for _, fsType := range filesystems {
		t.Run(string(fsType), func(t *testing.T) {
			f := newNodeFixture(t, fsType)
			f.refused(f.expand(grownSize), codes.NotFound, "not staged")
			f.must(f.stage(), f.publish(podA, false), os.WriteFile(f.target(podA)+"/file", []byte("kept"), 0o600))
			f.must(f.expand(host.ImageSize))
			f.refused(f.expand(grownSize), codes.Unavailable, "so far")

			stop := writeAndVerify(t, f.target(podA)+"/busy")
			f.must(os.Truncate(f.image, grownSize))
			err := f.expand(grownSize)
			stop()
			if mount.GrowsMounted(fsType) {
				f.must(err)
				t.Logf("%s grew while mounted", fsType)
			} else {
				f.refused(err, codes.FailedPrecondition, "CAP_SYS_RESOURCE")
				f.awaitWarnings(1, "GrowthWaitsForMount")
				f.expectRoom(false)
				f.must(f.unpublish(podA), f.unstage(), f.stage(), f.publish(podA, false))
			}
			f.expectRoom(true)
			f.must(f.expand(grownSize))
			f.expectFile(podA, "kept")
			f.must(f.unpublish(podA), f.unstage())
			if fsType == api.FSTypeExt4 {
				host.Run(t, "e2fsck", "-f", "-n", f.image)
			} else {
				host.Run(t, "xfs_repair", "-n", "-f", f.image)
			}
		})
	}
}

func TestGrowthOfARawVolumeAndItsView(t *testing.T) {
	f := newNodeFixture(t, "")
	f.must(f.stage(), f.publish(podA, false), f.publish(podB, true), os.Truncate(f.image, grownSize), f.expand(grownSize))
	for _, pod := range []string{podA, podB} {
		if size, err := host.Number(t, f.target(pod)).Size(); size != grownSize {
			t.Errorf("pod %s has %d bytes: %v", pod, size, err)
		}
		f.must(f.unpublish(pod))
	}
	f.must(f.unstage())
}

// The copy is of a mounted filesystem, so it has its source's UUID and a journal to replay.
func TestLargerCopyMountsBesideItsSource(t *testing.T) {
	for _, fsType := range filesystems {
		for name, readers := range map[string]bool{"writer": false, "readers": true} {
			t.Run(string(fsType)+"/"+name, func(t *testing.T) {
				source, clone := newNodeFixture(t, fsType), newNodeFixture(t, fsType)
				source.must(source.stage(), source.publish(podA, false), os.WriteFile(source.target(podA)+"/file", []byte("not flushed"), 0o600))
				source.must(source.sync())
				host.Run(t, "cp", "--sparse=always", source.image, clone.image)
				clone.must(os.Truncate(clone.image, grownSize))
				clone.with(func(v *loopVolume) { v.inUse, v.unsealed, v.readOnlyMany = true, true, readers })

				clone.must(clone.stage(), clone.publish(podA, readers))
				clone.expectFile(podA, "not flushed")
				clone.expectRoom(true)
				if readers {
					clone.refused(clone.expand(grownSize), codes.FailedPrecondition, "read-only")
				}
				if warnings := clone.state().warnings; len(warnings) > 0 {
					t.Error(warnings)
				}
				clone.must(clone.unpublish(podA), clone.unstage(), source.unpublish(podA), source.unstage())
			})
		}
	}
}

func TestSyncOfARawVolume(t *testing.T) {
	f := newNodeFixture(t, "")
	f.must(f.sync(), f.stage(), f.publish(podA, false))
	// The last close would write it back too.
	device, err := os.OpenFile(f.target(podA), os.O_WRONLY, 0)
	f.must(err)
	_, err = device.WriteString("cached")
	f.must(err, f.sync())
	if got := host.Run(t, "head", "--bytes", "6", f.image); got != "cached" {
		t.Errorf("the image begins with %q", got)
	}
	f.must(device.Close(), f.unpublish(podA), f.unstage())
}

func TestHealthOfADeadDevice(t *testing.T) {
	f := newNodeFixture(t, "")
	health := func() string {
		response, err := f.client.NodeGetVolumeHealth(t.Context(), &spec.NodeGetVolumeHealthRequest{VolumeId: volumeName})
		f.must(err)
		return response.String()
	}
	f.must(f.stage(), f.publish(podA, false))
	before := health()
	f.with(func(v *loopVolume) { v.attached, v.heldElsewhere = false, true })
	if after := health(); strings.Contains(before, "INACCESSIBLE") || !strings.Contains(after, "INACCESSIBLE") {
		t.Errorf("its health went from %s to %s", before, after)
	}
	f.refused(f.expand(grownSize), codes.Unavailable, "no working device")
	f.must(f.unpublish(podA), f.unstage())
}
