package cachefs

import (
	"os"
	"slices"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/folder"
)

func TestAShareFollowsItsBackend(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	n, next := r.nodes[0], newDisk(t)
	r.put("a", []byte("data"))
	n.pod().expect("cat a", []byte("data"))
	first := n.disks[0]
	next.Backend = "next"
	n.disks = append(n.disks, next)
	if n.Stored(first) == 0 || n.Stored(next) != 0 {
		t.Errorf("the disks hold %d and %d bytes, want all on the first", n.Stored(first), n.Stored(next))
	}

	spec := Spec{Home: bucketAt(r.home.url), Path: "genomes/", Peers: r.peers, Backend: next.Backend}
	check(t, n.Set(testID, spec))
	if _, err := os.Stat(shareFolder(first, testID)); err == nil || n.Stored(first) != 0 {
		t.Error("the old share is left")
	}

	n.disks[1].Folder = folder.Backend{Path: t.TempDir(), ID: next.Folder.ID}
	if err := n.Set(testID, spec); err == nil {
		t.Error("a share was made in a folder that has lost its disk")
	}
	n.pod().expect("cat a", []byte("data"))

	n.disks[1] = next
	n.stop()
	n.start()
	if ids, err := n.IDs(); err != nil || !slices.Equal(ids, []string{testID}) {
		t.Errorf("got %v, %v", ids, err)
	}
	check(t, n.Remove(testID))
	if ids, err := n.IDs(); err != nil || len(ids) > 0 {
		t.Errorf("after removal, got %v, %v", ids, err)
	}
}
