package agent_test

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func run(t *testing.T, program string, args ...string) {
	t.Helper()
	if out, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", program, err, out)
	}
}

// newDisk returns the image of an empty ext4.
func newDisk(t *testing.T, size string) string {
	image := t.TempDir() + "/image"
	run(t, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", image, size)
	return image
}

func (n *node) mount(image, path string) {
	run(n.t, "mount", "--mkdir", "-o", "loop", image, n.config.HostRoot+path)
	n.t.Cleanup(func() { _ = unix.Unmount(n.config.HostRoot+path, unix.MNT_DETACH) }) // The test may have done so.
}

// whileOff changes the node's disks between two boots.
func (n *node) whileOff(change func()) {
	n.stop()
	change()
	must(n.t, unix.Unmount(n.config.KubeletDir, unix.MNT_DETACH), unix.Mount("tmpfs", n.config.KubeletDir, "tmpfs", 0, ""))
	n.start()
}

func editBackend(t *testing.T, name string, change func(*api.StorageBackendStatus)) {
	must(t, retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		var b api.StorageBackend
		must(t, cluster.Get(t.Context(), client.ObjectKey{Name: name}, &b))
		change(&b.Status)
		return cluster.Status().Update(t.Context(), &b)
	}))
}

// book enters a reservation, as the controller does before a replica is made.
func book(t *testing.T, backend, volume, size string) {
	editBackend(t, backend, func(s *api.StorageBackendStatus) {
		s.Reservations = append(s.Reservations, api.Reservation{Volume: volume, Resources: api.Resources{Size: resource.MustParse(size)}})
	})
}

func awaitBackendStatus(t *testing.T, name, what string, holds func(api.StorageBackendStatus) bool) api.StorageBackendStatus {
	t.Helper()
	var b api.StorageBackend
	eventually(t, name+" "+what, func() bool {
		b = api.StorageBackend{}
		must(t, cluster.Get(t.Context(), client.ObjectKey{Name: name}, &b))
		return holds(b.Status)
	})
	return b.Status
}

func awaitRefusal(t *testing.T, name, reason, words string) {
	t.Helper()
	eventually(t, name+" says "+words, func() bool {
		_, message := awaitBackend(t, name, reason)
		return strings.Contains(message, words)
	})
}

// volumeOn has one booked replica, which is its member.
func volumeOn(n *node, backend string) volume {
	v := newPlacement(n.t)
	book(n.t, backend, v.name, "8Mi")
	v.addReplicaOn(n, backend)
	v.await("its image is made", func(s api.VolumePlacementStatus) bool { return len(s.Images) == 1 && s.Images[0].ID != "" })
	v.editStatus(func(s *api.VolumePlacementStatus) {
		s.InSync, s.Contents = []api.Member{{Backend: backend, ID: s.Images[0].ID}}, api.ContentsBlank
		setReady(s, "True")
	})
	return v
}

func TestANewDiskIsTakenAndAnAbsentOneIsWaitedFor(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	name, point := n.name+"-ssd", n.config.HostRoot+"/ssd"
	old, fresh := newDisk(t, "32M"), newDisk(t, "32M")
	swap := func(image string) { n.whileOff(func() { must(t, unix.Unmount(point, 0)); n.mount(image, "/ssd") }) }
	n.mount(old, "/ssd")
	n.addBackend(name, "/ssd", true)
	first, _ := awaitBackend(t, name, api.ReasonPathUsable)
	v := volumeOn(n, name)
	must(t, n.use(v), n.write(v, "a"), n.leave(v))

	// Not even a reinstall makes the mount point pass for the disk.
	n.whileOff(func() { must(t, unix.Unmount(point, 0), os.RemoveAll(n.config.StateDir)) })
	awaitRefusal(t, name, api.ReasonPathMissing, "not mounted at /ssd")
	if left, _ := os.ReadDir(point); len(left) > 0 || v.get().Status.Images[0].Missing {
		t.Fatalf("the mount point holds %v, and the images are %+v", left, v.get().Status.Images)
	}

	n.mount(fresh, "/ssd")
	if b, _ := awaitBackend(t, name, api.ReasonPathUsable); b.Status.ID == first.Status.ID || b.Status.FormerID != first.Status.ID {
		t.Fatalf("its ID was %s, and it has %+v", first.Status.ID, b.Status)
	}
	v.await("the only member is missing, and is not made again", func(s api.VolumePlacementStatus) bool { return s.Images[0].Missing })
	eventually(t, "the backend has an event", func() bool {
		var events corev1.EventList
		must(t, cluster.List(t.Context(), &events, client.MatchingFields{"involvedObject.name": name, "reason": "DiskChanged"}))
		return len(events.Items) > 0
	})

	// The old disk does not displace what has been made since.
	later := volumeOn(n, name)
	swap(old)
	awaitRefusal(t, name, api.ReasonPathInUse, later.name)
	editBackend(t, name, func(s *api.StorageBackendStatus) {
		s.Reservations = slices.DeleteFunc(s.Reservations, func(r api.Reservation) bool { return r.Volume == later.name })
	})
	awaitBackendStatus(t, name, "is on its first disk", func(s api.StorageBackendStatus) bool { return s.ID == first.Status.ID })
	must(t, n.use(v))
	n.expect(v, "a")
	must(t, n.leave(v))
}

func TestAWipedNodeHealsAndSoDoesAnOldRecord(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	folder := n.config.HostRoot + "/disk"
	backup, _ := awaitBackend(t, n.name, api.ReasonPathUsable)
	book(t, n.name, "since-deleted", "8Mi")

	n.whileOff(func() { must(t, os.RemoveAll(folder), os.Mkdir(folder, 0o700)) })
	awaitRefusal(t, n.name, api.ReasonPathMissing, "neither its disk nor its node is new")
	n.whileOff(func() {
		// An agent does not wait for the loops that write there, so one step must take the whole folder.
		must(t, os.Rename(n.config.StateDir, t.TempDir()+"/state"), os.MkdirAll(folder+"/replicas/db", 0o700))
	})
	awaitRefusal(t, n.name, api.ReasonPathMissing, "it holds files")
	must(t, os.RemoveAll(folder+"/replicas"))
	healed, _ := awaitBackend(t, n.name, api.ReasonPathUsable)
	if healed.Status.ID == backup.Status.ID {
		t.Fatal("the empty folder has the lost one's ID")
	}

	editBackend(t, n.name, func(s *api.StorageBackendStatus) {
		s.ID, s.FormerID, s.Mount = backup.Status.ID, "", backup.Status.Mount
	})
	awaitBackendStatus(t, n.name, "has its folder's ID", func(s api.StorageBackendStatus) bool { return s.ID == healed.Status.ID })
}

func TestABackendThatIsMadeAgainGivesUpItsAbsentDisk(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	must(t, os.Remove(n.config.HostRoot+"/disk/backend.json"))
	b, _ := awaitBackend(t, n.name, api.ReasonPathMissing)
	// The agent never finds the name unused.
	n.cutFromAPI()
	must(t, cluster.Delete(t.Context(), b))
	n.addBackend(n.name, "/disk", true)
	n.offline.Store(false)
	awaitBackend(t, n.name, api.ReasonPathUsable)
}

func TestANewBackendWaitsForTheDiskInFstab(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	name, root := n.name+"-ssd", n.config.HostRoot
	must(t, os.Mkdir(root+"/etc", 0o700), os.MkdirAll(root+"/ssd/backend", 0o700), os.WriteFile(root+"/etc/fstab",
		[]byte("/dev/sda / ext4 defaults\n#/dev/sdc /ssd/backend ext4\n/dev/sdd /ssd/backend ext4 noauto\n/dev/sdb /ssd ext4 nofail 0 2\n"), 0o600))
	n.addBackend(name, "/ssd/backend", true)
	awaitRefusal(t, name, api.ReasonPathMissing, "/etc/fstab has a disk for /ssd,")
	n.mount(newDisk(t, "16M"), "/ssd")
	must(t, os.Mkdir(root+"/ssd/backend", 0o700))
	awaitBackend(t, name, api.ReasonPathUsable)
}

func TestABackendSaysHowLargeAFileItsFilesystemHolds(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	name, point := n.name+"-ssd", n.config.HostRoot+"/ssd"
	awaitLimit := func(want int64) {
		t.Helper()
		awaitBackendStatus(t, name, "has its largest file", func(s api.StorageBackendStatus) bool { return s.MaxFileSize != nil && s.MaxFileSize.Value() == want })
	}
	n.mount(newDisk(t, "32M"), "/ssd")
	n.addBackend(name, "/ssd", true)
	awaitLimit(16<<40 - 4096)
	// This is how an earlier release has left it.
	editBackend(t, name, func(s *api.StorageBackendStatus) { s.MaxFileSize = nil })
	awaitLimit(16<<40 - 4096)

	// The folder keeps its ID on another filesystem.
	other := t.TempDir() + "/image"
	n.whileOff(func() {
		run(t, "mkfs.ext4", "-q", "-b", "1024", "-d", point, other, "32M")
		must(t, unix.Unmount(point, 0))
		n.mount(other, "/ssd")
	})
	awaitLimit(4<<40 - 1024)
}
