package agent_test

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"k8s.io/apimachinery/pkg/api/meta"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

const mib = 1 << 20

// memoryDisk mounts a filesystem whose sizes come out round.
func memoryDisk(t *testing.T, path, size string) {
	must(t, os.MkdirAll(path, 0o700), unix.Mount("tmpfs", path, "tmpfs", 0, "size="+size))
	t.Cleanup(func() { must(t, unix.Unmount(path, unix.MNT_DETACH)) })
}

// awaitCapacity allows for the backend's own small files, and for a change that is too small to be told.
func awaitCapacity(t *testing.T, name string, want int64) api.StorageBackendStatus {
	t.Helper()
	return awaitBackendStatus(t, name, "has its capacity", func(s api.StorageBackendStatus) bool {
		return s.Capacity != nil && s.Capacity.Value() <= want*mib && s.Capacity.Value() >= (want-2)*mib
	})
}

func awaitSpace(t *testing.T, name, reason string) {
	t.Helper()
	awaitBackendStatus(t, name, "is "+reason, func(s api.StorageBackendStatus) bool {
		c := meta.FindStatusCondition(s.Conditions, api.ConditionSpaceAvailable)
		return c != nil && c.Reason == reason
	})
}

func TestCapacityFollowsWhatIsFreeAndPromised(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	// A node's logs are on this filesystem.
	disk, a, b := n.config.HostRoot+"/var", n.name+"-a", n.name+"-b"
	n.whileOff(func() {
		n.config.KeepFreePercent = 17
		memoryDisk(t, disk, "100M")
		must(t, os.Mkdir(disk+"/log", 0o700), os.Mkdir(disk+"/a", 0o700), os.Mkdir(disk+"/b", 0o700))
	})
	n.addBackend(a, "/var/a", true)
	n.addBackend(b, "/var/b", true)
	awaitCapacity(t, a, 83)
	awaitCapacity(t, b, 83)

	// A replica of 30 MiB has written 10. One of 20 has no reservation, 5 are set aside, and 8 are not Sluice's.
	// The footprints of the two replicas are 36 and 25.
	write := func(path string, written, size int64) {
		must(t, os.MkdirAll(disk+path, 0o700), os.WriteFile(disk+path+"/data.img", make([]byte, written*mib), 0o600), os.Truncate(disk+path+"/data.img", size*mib))
	}
	book(t, a, "named", "30Mi")
	write("/a/replicas/named", 10, 30)
	write("/a/replicas/unnamed", 4, 20)
	write("/a/set-aside/named/1", 5, 30)
	write("/log", 8, 8)
	if own := awaitCapacity(t, a, 70); own.Space.Unnamed.Value() != 25*mib {
		t.Errorf("%v is unnamed", &own.Space.Unnamed)
	}
	if other := awaitCapacity(t, b, 9).Space; other.ReservedByOthers.Value() != 61*mib || strings.Join(other.SharedWith, "") != a {
		t.Errorf("its neighbour has %+v", other)
	}

	write("/log", 70, 70)
	awaitSpace(t, a, api.ReasonLowOnSpace)
}

func TestAFullDiskAndAFailedWriteAreReported(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	name, disk := n.name+"-small", n.config.HostRoot+"/small"
	memoryDisk(t, disk, "32M")
	n.addBackend(name, "/small", true)
	awaitCapacity(t, name, 30)
	v := volumeOn(n, name)
	must(t, n.use(v))

	if err := os.WriteFile(disk+"/ballast", make([]byte, 32*mib), 0o600); err == nil {
		t.Fatal("the disk is not full")
	}
	if err := n.write(v, "a"); err == nil {
		t.Fatal("a write has found room")
	}
	v.await("the failure is on record", func(s api.VolumePlacementStatus) bool { return s.NoSpaceOn == name })
	awaitSpace(t, name, api.ReasonFull)
	awaitBackend(t, name, api.ReasonPathUsable)

	must(t, os.Remove(disk+"/ballast"), n.write(v, "b"), n.leave(v))
	awaitSpace(t, name, api.ReasonSpaceFree)
}
