package dataplane

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/durable"
)

func TestUnfitFoldersAreRefused(t *testing.T) {
	r := newRig(t, 2)
	n := r.nodes[0]
	readOnly, alias := t.TempDir(), filepath.Join(t.TempDir(), "alias")
	check(t, unix.Mount("tmpfs", readOnly, "tmpfs", unix.MS_RDONLY, ""))
	t.Cleanup(func() { check(t, unix.Unmount(readOnly, unix.MNT_DETACH)) })
	check(t, os.Symlink(n.backend.Path, alias))
	for name, c := range map[string]struct {
		backend Backend
		want    error
	}{
		"absent":               {Backend{Path: filepath.Join(t.TempDir(), "absent")}, folder.ErrMissing},
		"an empty mount point": {Backend{Path: t.TempDir(), ID: "known"}, folder.ErrMissing},
		"read-only":            {Backend{Path: readOnly}, folder.ErrReadOnly},
		"another's":            {Backend{Path: n.backend.Path}, folder.ErrInUse},
		"inside another's":     {Backend{Path: filepath.Join(n.backend.Path, "replicas")}, folder.ErrInUse},
		"another's by a link":  {Backend{Path: alias}, folder.ErrInUse},
		"another node's":       {Backend{Path: r.nodes[1].backend.Path}, folder.ErrInUse},
	} {
		c.backend.Name = "second"
		if _, err := n.OpenBackend(c.backend); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if got := n.Backends(); len(got) != 1 {
		t.Errorf("open: %v", got)
	}
}

func TestAbsentDiskIsWaitedForAndNeverRemade(t *testing.T) {
	r := newRig(t, 1)
	r.provision()
	n, elsewhere := r.nodes[0], filepath.Join(t.TempDir(), "disk")
	r.stop(n)
	check(t, errors.Join(os.Rename(n.backend.Path, elsewhere), os.Mkdir(n.backend.Path, 0o700)))
	r.start(n)
	if _, err := n.EnsureReplica(n.backend.Name, testVolume, testSize, false); !errors.Is(err, folder.ErrMissing) {
		t.Errorf("EnsureReplica: %v", err)
	}
	if err := n.RemoveReplica(n.backend.Name, testVolume, true); !errors.Is(err, folder.ErrMissing) {
		t.Errorf("RemoveReplica: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	v, attached := r.nextAttach(), make(chan error, 1)
	v.Maintenance = true
	go func() { _, err := n.Attach(ctx, v); attached <- err }()
	r.await("the reason", func() bool {
		s, _ := n.Status(testVolume)
		return s.Phase == engine.Waiting && strings.Contains(s.Reason, "mount the disk")
	})
	check(t, unix.Rename(elsewhere, n.backend.Path))
	check(t, <-attached)
	if err := n.CloseBackend(n.backend.Name); err == nil {
		t.Error("a backend that holds a replica was closed")
	}
}

func TestVolumeNamesStayInTheirFolder(t *testing.T) {
	n := newRig(t, 1).nodes[0]
	for _, name := range []string{"", "..", "../backend.json", "a/b", ".draft", strings.Repeat("a", 251)} {
		if _, err := n.EnsureReplica(n.backend.Name, name, testSize, false); err == nil {
			t.Errorf("%q was made", name)
		}
		if err := n.RemoveReplica(n.backend.Name, name, true); err == nil {
			t.Errorf("%q was removed", name)
		}
	}
}

const (
	markerVersion1   = `{"format":"sluice-backend","version":1,"id":"abc","backend":"ssd","node":"node-1"}`
	backendsVersion1 = `{"format":"sluice-backends","version":1,"backends":[{"name":"ssd","path":"PATH","id":"abc",` +
		`"schedule":{"bytesPerSecond":1000000,"iops":200,"minShare":0.1,"maxShare":0.9}}]}`
)

func TestVersion1BackendsOpen(t *testing.T) {
	r := newRig(t, 1)
	n, path := r.nodes[0], t.TempDir()
	list := n.backendsFile()
	r.stop(n)
	check(t, os.WriteFile(filepath.Join(path, "backend.json"), []byte(markerVersion1), 0o600))
	check(t, os.WriteFile(list, []byte(strings.Replace(backendsVersion1, "PATH", path, 1)), 0o600))
	r.start(n)
	_, err := n.EnsureReplica("ssd", testVolume, testSize, false)
	check(t, err)
	if got := n.backends.Values()[0].currentSchedule(); got != (Schedule{BytesPerSecond: 1e6, IOPS: 200, MinShare: 0.1, MaxShare: 0.9}) {
		t.Errorf("the schedule is %+v", got)
	}
}

func FuzzStoredJSON(f *testing.F) {
	f.Add([]byte(backendsVersion1))
	f.Add([]byte(strings.Replace(backendsVersion1, `"version":1`, `"version":2`, 1)))
	f.Add([]byte(markerVersion1))
	f.Fuzz(func(t *testing.T, input []byte) {
		if got, err := durable.DecodeJSON[savedBackends](input, backendsStamp); err == nil && got.Stamp != backendsStamp {
			t.Fatalf("%+v was read as a list of backends", got.Stamp)
		}
	})
}
