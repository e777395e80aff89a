package cachefs

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/blockcache"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

func TestTheFormatOfVersion1(t *testing.T) {
	const (
		key  = "dcd33990d242e7c368887aa27df281a9"
		head = "SLCB\x01\x00\x00\x00\x05\x00\x00\x00\x6a\x1d\xde\x61hello"
	)
	block := item{path: "a/b", block: 1, version: version{"etag", blockSize + 5}}
	disk := location{folder: t.TempDir(), scheduler: iosched.New(scheduler.Rates{}, shares.Bounds{Max: 1})}
	defer disk.scheduler.Close()
	s, err := openStore(disk)
	check(t, err)
	check(t, s.put(block.key(), []byte("hello"), blockcache.AsPrimary))
	file, err := os.ReadFile(filepath.Join(disk.folder, block.key()))
	check(t, err)
	if got := strings.TrimRight(string(file), "\x00"); block.key() != key || got != head || len(file) != diskUnit {
		t.Errorf("%s has %d bytes: %+q", block.key(), len(file), got)
	}

	table, err := os.Create(filepath.Join(t.TempDir(), "table"))
	check(t, err)
	defer func() { _ = table.Close() }()
	// The second record was cut short.
	_, err = table.WriteString("\x2f\x00\x00\x00" + `{"path":"a/b","modified":7,"etag":"e","size":9}` + "\x2f\x00\x00\x00" + `{"path":"c"`)
	check(t, err)
	nodes := openTable(table, new(atomic.Int64))
	if n, err := nodes.node(nodes.find("a/b")); err != nil || n != (node{"a/b", entry{Modified: 7, version: version{"e", 9}}}) || nodes.find("c") != 0 {
		t.Errorf("got %+v, %v", n, err)
	}
}

func TestKeysThatNameNoFileAreLeftOut(t *testing.T) {
	var made, l listing
	for _, name := range []string{"", ".", "..", "../x", "a/b", "nul\x00", strings.Repeat("n", maxName+1), "both", "..."} {
		made.add(objectstore.Child{Name: name})
		made.add(objectstore.Child{Name: name, Folder: true})
	}
	data, err := json.Marshal(made)
	check(t, err)
	check(t, l.decode("folder", data))
	if len(l.Entries) != 2 || slices.ContainsFunc(l.Entries, func(e entry) bool { return !e.Folder }) {
		t.Errorf("got %+v", l.Entries)
	}
}
