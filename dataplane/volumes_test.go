package dataplane

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

func (n *rigNode) file(name string) string {
	return filepath.Join(n.backend.Path, "replicas", testVolume, name)
}

func (r *rig) wantImages(reference string) {
	r.t.Helper()
	want, err := os.ReadFile(reference)
	check(r.t, err)
	for _, n := range r.nodes {
		if got, err := os.ReadFile(n.file("data.img")); err != nil || !bytes.Equal(got, want) {
			r.t.Errorf("the image on %s differs (%v)", n.config.Name, err)
		}
	}
}

func TestDeviceAndExportWriteEveryImage(t *testing.T) {
	r := newRig(t, 3)
	r.provision()
	device := r.attach(r.nodes[0])
	export := "nbd+unix://?socket=" + filepath.Join(r.nodes[0].config.StateDir, "nbd", testVolume+".sock")
	reference := filepath.Join(t.TempDir(), "reference")
	check(t, os.WriteFile(reference, make([]byte, testSize), 0o600))
	for target, commands := range map[string][]string{
		device: {"write -P 1 0 5M", "write -P 2 512 1536", "write -z -u 1M 2M", "flush"},
		export: {"write -P 3 15M 3M", "write -z 16778240 8704", "write -f -P 4 41942528 512", "flush"},
	} {
		r.io(target, commands...)
		r.io(reference, commands...)
	}
	check(t, r.nodes[0].Detach(t.Context(), testVolume))
	r.wantImages(reference)

	r.io(r.attach(r.nodes[2]), "read -P 2 512 1536", "read -P 0 1M 2M", "read -P 4 41942528 512")
	if s, _ := r.nodes[2].Status(testVolume); s.Repairing || s.ReadBytes < 2<<20 {
		t.Errorf("after a clean detach: %+v", s)
	}
}

func TestRestartedNodeResumesUntold(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	n := r.nodes[0]
	device := r.attach(n)
	r.io(device, "write -P 1 0 1M")
	check(t, n.SetSchedule(n.backend.Name, Schedule{IOPS: 5000, MaxShare: 0.8}))
	r.stop(n)
	done := make(chan error)
	go func() { done <- tryIO(device, "write -P 2 4k 4k", "flush", "read -P 1 0 4k", "read -P 2 4k 4k") }()
	r.start(n)
	check(t, <-done)
	if got := n.backends.Values()[0].currentSchedule(); got.IOPS != 5000 || got.MaxShare != 0.8 {
		t.Errorf("the schedule is %+v", got)
	}
	check(t, n.Detach(t.Context(), testVolume))
	r.wantImages(n.file("data.img"))
}

func TestTakeoverFencesTheOldDevice(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	old := r.attach(r.nodes[0])
	r.io(old, "write -P 1 0 64k", "flush")
	current := r.attach(r.nodes[1])
	if err := tryIO(old, "write -f -P 2 0 64k"); err == nil {
		t.Error("the deposed device completed a durable write")
	}
	r.io(current, "read -P 1 0 64k")
	if s, _ := r.nodes[0].Status(testVolume); s.Phase != engine.Deposed {
		t.Errorf("the old attach is %s", s.Phase)
	}
	check(t, r.nodes[0].Detach(t.Context(), testVolume))
}

func TestDamagedReplicaIsSetAsideAndRebuilt(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	device, hurt := r.attach(r.nodes[0]), r.nodes[1]
	r.io(device, "write -P 1 0 3M", "flush")
	check(t, os.Truncate(hurt.file("meta"), 100))
	if _, err := hurt.EnsureReplica(hurt.backend.Name, testVolume, testSize, true); err == nil {
		t.Fatal("a member with truncated metadata was taken for sound")
	}
	r.io(device, "write -P 2 20M 1M", "flush")
	if got := r.inSync(); len(got) != 1 {
		t.Fatalf("the set is %v", got)
	}
	_, err := hurt.EnsureReplica(hurt.backend.Name, testVolume, testSize, false)
	check(t, err)
	r.await("the rebuild", func() bool { return len(r.inSync()) == 2 })
	r.wantImages(r.nodes[0].file("data.img"))
	kept, _ := filepath.Glob(filepath.Join(hurt.backend.Path, "set-aside", testVolume, "*", "data.img"))
	if len(kept) != 1 {
		t.Fatalf("set aside: %v", kept)
	}
	r.io(kept[0], "read -P 1 0 3M")

	check(t, r.nodes[0].Detach(t.Context(), testVolume))
	check(t, errors.Join(hurt.RemoveReplica(hurt.backend.Name, testVolume, true), hurt.CloseBackend(hurt.backend.Name)))
	if left, _ := os.ReadDir(hurt.backend.Path); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestMissingImageNeverComesBackEmpty(t *testing.T) {
	r := newRig(t, 1)
	r.provision()
	n := r.nodes[0]
	check(t, os.RemoveAll(n.file("")))
	_, err := n.EnsureReplica(n.backend.Name, testVolume, testSize, false)
	check(t, err)
	if s, err := n.Attach(t.Context(), r.nextAttach()); err == nil || s.Phase != engine.Failed || len(n.Attached()) > 0 {
		t.Errorf("got %v, %+v", err, s)
	}
}

// The settings' types are also the policies', where a change of a tag could pass unseen.
func TestSavedSettingsKeepTheirFormat(t *testing.T) {
	const stored = `{"replicas":[{"backend":"a","address":"h:1","share":{"bytesPerSecond":4,"iops":5,"soft":true,"weight":6,"realTime":true},` +
		`"latency":[{"fraction":0.5,"within":7}]},{"backend":"b","address":""}],"latency":{"fraction":0.9,"within":8,"readShare":0.25}}`
	var s engine.Settings
	check(t, json.Unmarshal([]byte(stored), &s))
	again, err := json.Marshal(s)
	if check(t, err); string(again) != stored {
		t.Errorf("got %s", again)
	}
}

// An agent resumes the devices of the release before it.
func TestVersion1AttachIsRead(t *testing.T) {
	got, err := durable.DecodeJSON[savedAttach]([]byte(`{"format":"sluice-attach","version":1,"size":1048576,"epoch":3,
		"settings":{"replicas":[{"backend":"a","address":"h:1","local":true,"share":{"iops":5}}],"iops":9,"floor":{"iops":5}},
		"view":{"revision":2,"members":[{"backend":"a","id":"x"}],"unsettled":true,"proposed":[{"backend":"b","id":"y"}],
			"reconciled":true,"ended":"Deposed","reason":"why"}}`), attachStamp)
	check(t, err)
	v, s := got.View, got.Settings
	if got.Size != 1<<20 || got.Epoch != 3 || s.IOPS != 9 || s.Floor.IOPS != 5 || !s.Replicas[0].Local || s.Replicas[0].Share.IOPS != 5 ||
		v.Revision != 2 || v.Members[0] != (lineage.Member{Backend: "a", ID: "x"}) || v.Proposed[0].ID != "y" ||
		!v.Unsettled || !v.Reconciled || v.Ended != engine.Deposed {
		t.Errorf("got %+v", got)
	}
}
