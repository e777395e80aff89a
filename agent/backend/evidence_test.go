package backend

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestWhatTellsANewDiskFromAnAbsentOne(t *testing.T) {
	at := func(point, fsid string, edits ...func(*mount)) mount {
		m := mount{Mount: api.Mount{Point: point, Root: "/", Type: "ext4", FSID: fsid, UUID: fsid, Born: 1}}
		for _, edit := range edits {
			edit(&m)
		}
		return m
	}
	const own = "/var/lib/sluice"
	root, disk := at("/", "root"), at(own, "disk")
	for name, c := range map[string]struct {
		was, there, holder   mount
		attached, remembered bool
		doubt                string
	}{
		"a reinstall":                   {was: root, there: at("/", "new")},
		"a reinstall from one image":    {was: root, there: root},
		"a reinstall that adds a disk":  {was: root, there: at("/", "new"), holder: disk},
		"a new disk":                    {was: disk, there: at(own, "new"), remembered: true},
		"a new xfs with the old number": {was: disk, there: at(own, "disk", func(m *mount) { m.Born, m.UUID = 2, "new" }), remembered: true},
		"the state's disk is unmounted": {was: disk, there: root, doubt: "not mounted at " + own},
		"and the node is reinstalled":   {was: disk, there: at("/", "new"), doubt: "not mounted at " + own},
		"a bind of its mount point":     {was: disk, there: at(own, "root", func(m *mount) { m.Root = "/mnt/data" }), doubt: "not mounted"},
		"a disk on top of the folder":   {was: root, there: root, holder: disk, doubt: "hidden"},
		"a disk on top of the disk":     {was: disk, there: at(own, "new", func(m *mount) { m.stacked = true }), doubt: "hidden"},
		"disks in another order":        {was: disk, there: at(own, "spare"), attached: true, doubt: "still in the node"},
		"an automount that has failed":  {was: disk, there: at(own, "0", func(m *mount) { m.Type = "autofs" }), doubt: "no disk"},
		"files that were moved":         {was: root, there: root, remembered: true, doubt: "emptied"},
		"an xfs with a new number":      {was: disk, there: at(own, "other", func(m *mount) { m.UUID = "disk" }), remembered: true, doubt: "emptied"},
		"no record":                     {there: root, doubt: "nothing is on record"},
	} {
		e := evidence{there: c.there, holder: c.holder, attached: c.attached, remembered: c.remembered}
		if c.was != (mount{}) {
			e.was = &c.was.Mount
		}
		if c.holder == (mount{}) {
			e.holder = c.there
		}
		if got := e.doubt(); (got == "") != (c.doubt == "") || !strings.Contains(got, c.doubt) {
			t.Errorf("%s: got %q, want %q", name, got, c.doubt)
		}
	}
}

func TestAFilesystemIsFoundByItsUUID(t *testing.T) {
	h := host(t.TempDir())
	links := filepath.Join(string(h), uuidFolder)
	// The number is one of those set aside for experiments, and the node is never opened.
	for _, err := range []error{
		os.MkdirAll(links, 0o700), unix.Mknod(string(h)+"/dev/sdb", unix.S_IFBLK, int(unix.Mkdev(240, 7))),
		os.Symlink("../../sdb", links+"/here"), os.Symlink("../../sdc", links+"/pulled"),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if got := h.uuidOf(&mountinfo.Info{Major: 240, Minor: 7}); got != "here" {
		t.Errorf("its UUID is %q", got)
	}
	for uuid, want := range map[string]bool{"here": true, "pulled": false, "": false} {
		if _, attached := h.deviceOf(uuid); attached != want {
			t.Errorf("%q is attached: %v", uuid, attached)
		}
	}
}
