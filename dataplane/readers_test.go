package dataplane

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// fillAndSeal returns what a reader of the volume is given.
func (r *rig) fillAndSeal(n *rigNode, commands ...string) Reader {
	r.t.Helper()
	r.io(r.attach(n), commands...)
	check(r.t, n.Seal(r.t.Context(), testVolume))
	return Reader{Name: testVolume, Size: testSize, WriteEpoch: r.epoch, SealedEpoch: r.epoch, Members: r.inSync(), Settings: r.settings()}
}

func (r *rig) attachReader(n *rigNode, reader Reader) string {
	r.t.Helper()
	s, err := n.AttachReader(r.t.Context(), reader)
	check(r.t, err)
	return s.Device
}

func tryRead(target, command string) error {
	if out, err := exec.Command("qemu-io", "-r", "-f", "raw", "-t", "none", target, "-c", command).CombinedOutput(); err != nil {
		return errors.Join(err, errors.New(string(out)))
	}
	return nil
}

func (n *rigNode) used(t *testing.T) VolumeUse {
	t.Helper()
	all, err := n.Use(n.backend.Name)
	if check(t, err); len(all) == 0 {
		return VolumeUse{}
	}
	return all[0]
}

func TestReadersCannotWrite(t *testing.T) {
	r := newRig(t, 1)
	r.provision()
	n := r.nodes[0]
	device := r.attachReader(n, r.fillAndSeal(n, "write -P 1 0 1M"))
	f, err := os.Open(device)
	check(t, err)
	// Not even root can make it writable.
	check(t, unix.IoctlSetPointerInt(int(f.Fd()), unix.BLKROSET, 0))
	readOnly, err := unix.IoctlGetUint32(int(f.Fd()), unix.BLKROGET)
	if check(t, errors.Join(err, f.Close())); readOnly == 0 {
		t.Error("the kernel takes the device for writable")
	}
	export := "nbd+unix://?socket=" + filepath.Join(n.config.StateDir, "nbd", testVolume+".sock")
	for _, target := range []string{device, export} {
		// This only opens it for writing.
		if tryIO(target, "length") == nil {
			t.Errorf("%s is writable", target)
		}
		check(t, tryRead(target, "read -P 1 0 1M"))
	}
	// The next user of a loop device does not find it read-only.
	check(t, n.DetachReader(t.Context(), testVolume))
	r.io(r.attach(n), "write -P 2 0 4k")
}

func TestReadersMoveToACopyMadeBesideThem(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	old, fresh := r.nodes[0], r.nodes[1]
	r.members, r.nodes = r.members[:1], r.nodes[:1]
	reader := r.fillAndSeal(old, "write -P 1 0 2M")
	r.nodes = append(r.nodes, fresh)
	devices := []string{r.attachReader(old, reader), r.attachReader(fresh, reader)}
	read := func() {
		t.Helper()
		for _, device := range devices {
			check(t, tryRead(device, "read -P 1 0 2M"))
		}
	}
	r.await("the writer's session ends", func() bool { return !old.Connected(testVolume) })

	maintenance := r.nextAttach()
	maintenance.Maintenance, maintenance.WriteEpoch, maintenance.SealedEpoch = true, reader.WriteEpoch, reader.SealedEpoch
	_, err := old.Attach(t.Context(), maintenance)
	check(t, err)
	r.await("the copy", func() bool { read(); return len(r.inSync()) == 2 })
	if !fresh.Connected(testVolume) || len(old.Attached()) != 1 || len(old.Readers()) != 1 || fresh.used(t).Bytes != 0 {
		t.Errorf("attached: %+v; readers: %+v; the copy counts as %+v", old.Attached(), old.Readers(), fresh.used(t))
	}
	check(t, old.Detach(t.Context(), testVolume))

	reader.Members, reader.Preferred, reader.Settings = r.inSync(), fresh.backend.Name, r.settings()
	for _, n := range r.nodes {
		check(t, n.UpdateReader(reader))
		r.await("the connection to the copy", func() bool {
			s, _ := n.ReaderStatus(testVolume)
			return s.Replicas[1].Connected
		})
	}
	before := old.used(t)
	read()
	r.await("the reads count on the copy", func() bool { return fresh.used(t).Bytes >= 4<<20 })
	if got := fresh.used(t); got.Volume != testVolume || got.Time <= 0 || got.Requests < 4 || old.used(t).Bytes > before.Bytes+2<<20 {
		t.Errorf("the copy has given %+v, and the original %+v after %+v", got, old.used(t), before)
	}

	// The readers are not told that the replica which they prefer is removed.
	check(t, fresh.RemoveReplica(fresh.backend.Name, testVolume, true))
	read()
	for _, n := range r.nodes {
		check(t, n.DetachReader(t.Context(), testVolume))
	}
	if got := old.used(t); got.Bytes < before.Bytes+2<<20 {
		t.Errorf("the totals forget sessions that have ended: %+v after %+v", got, before)
	}
}

func TestReaderResumesUntoldAndEndsWithALaterWriter(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	n := r.nodes[0]
	reader := r.fillAndSeal(n, "write -P 1 0 1M")
	device := r.attachReader(n, reader)
	before, _ := n.ReaderStatus(testVolume)
	r.stop(n)
	done := make(chan error)
	go func() { done <- tryRead(device, "read -P 1 0 1M") }()
	r.start(n)
	check(t, <-done)
	if s, _ := n.ReaderStatus(testVolume); !s.ReadOnly || s.ID != before.ID || s.Epoch != reader.WriteEpoch || len(n.Attached()) > 0 {
		t.Errorf("it was %+v and is %+v", before, s)
	}

	later := r.fillAndSeal(r.nodes[1], "write -P 2 0 1M")
	if tryRead(device, "read 0 1M") == nil {
		t.Error("the old reader reads on")
	}
	if _, err := r.nodes[1].AttachReader(t.Context(), reader); !errors.Is(err, lineage.ErrDeposed) {
		t.Errorf("an attach from an old record: %v", err)
	}
	check(t, tryRead(r.attachReader(n, later), "read -P 2 0 1M"))
	if s, _ := n.ReaderStatus(testVolume); s.ID == before.ID {
		t.Error("two attaches have one ID")
	}
	// A writer here takes the reader's place.
	if r.attach(n); len(n.Readers()) > 0 {
		t.Errorf("readers: %+v", n.Readers())
	}
}

func TestReaderTrustsOnlyASealedRecord(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	n := r.nodes[0]
	r.fillAndSeal(n, "write -P 1 0 4k")
	reader := r.fillAndSeal(n, "write -P 2 0 4k")
	unsealed, earlier, later := reader, reader, reader
	unsealed.SealedEpoch--
	earlier.WriteEpoch, earlier.SealedEpoch = 1, 1
	later.WriteEpoch++
	if _, err := n.AttachReader(t.Context(), unsealed); !errors.Is(err, ErrNotSealed) {
		t.Errorf("an attach before the seal: %v", err)
	}
	if err := n.UpdateReader(reader); !errors.Is(err, ErrNotAttached) {
		t.Errorf("an update of no reader: %v", err)
	}

	reader.Members = reader.Members[:1]
	r.attachReader(n, reader)
	if _, err := n.AttachReader(t.Context(), reader); err == nil {
		t.Error("a device in use was replaced")
	}
	check(t, errors.Join(n.UpdateReader(unsealed), n.UpdateReader(earlier)))
	if s, _ := n.ReaderStatus(testVolume); s.Phase != engine.Serving || len(s.Replicas) != 1 {
		t.Errorf("after old copies of the record: %+v", s)
	}
	check(t, n.UpdateReader(later))
	if s, _ := n.ReaderStatus(testVolume); s.Phase != engine.Deposed {
		t.Errorf("after a later writer: %+v", s)
	}
}

func TestSealWaitsUntilMembersAreEqual(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	first, second := r.nodes[0], r.nodes[1]
	r.io(r.attach(first), "write -P 1 0 4k", "write -P 1 15M 128k", "flush")
	// As if the writer had died with a write that only one member has in part.
	first.remove(first.holders.Get(testVolume))
	r.io(second.file("data.img"), "write -P 2 15M 512")
	for _, n := range r.nodes {
		check(t, n.SetSchedule(n.backend.Name, Schedule{BytesPerSecond: 1 << 10, MaxShare: 1}))
	}
	r.attach(second)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := second.Seal(ended, testVolume); err == nil || errors.Is(err, ErrNotSealed) || len(second.Attached()) != 1 {
		t.Fatalf("while the members are compared: %v", err)
	}
	for _, n := range r.nodes {
		check(t, n.SetSchedule(n.backend.Name, Schedule{MaxShare: 1}))
	}
	check(t, second.Seal(t.Context(), testVolume))
	r.wantImages(first.file("data.img"))

	if err := second.Seal(t.Context(), testVolume); !errors.Is(err, ErrNotSealed) {
		t.Errorf("with no writer: %v", err)
	}
	r.attach(first)
	check(t, first.Update(testVolume, r.epoch+1, r.settings()))
	if err := first.Seal(t.Context(), testVolume); !errors.Is(err, ErrNotSealed) || len(first.Attached()) > 0 {
		t.Errorf("with a deposed writer: %v", err)
	}
}
