package cachefs

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/internal/objectstore"
)

const (
	// maxChildren bounds the memory and the time that one folder takes.
	maxChildren = 100_000
	maxName     = 255
)

// An entry is a file or a folder.
type entry struct {
	Name   string `json:"name"`
	Folder bool   `json:"folder,omitempty"`
	// Modified is in seconds since 1970.
	Modified int64 `json:"modified,omitempty"`
	version

	inode uint64
}

// A listing is a folder's entries in the order of their inode numbers. A reader
// goes on from such a number, so it keeps its place when the listing is made anew.
type listing struct {
	Entries []entry `json:"entries"`
	// TooLarge stands for the entries of a folder that has more than maxChildren.
	TooLarge bool `json:"tooLarge,omitempty"`
	// Missing is set if home has no key at all below a cache's own folder.
	Missing bool `json:"missing,omitempty"`
}

// inodeOf is positive as an offset, and above the offsets of "." and "..".
func inodeOf(path string) uint64 {
	sum := sha256.Sum256([]byte(path))
	return binary.LittleEndian.Uint64(sum[:])>>2 | 1<<62
}

// add leaves out a key that no file could be named after, such as "..".
func (l *listing) add(child objectstore.Child) {
	name := child.Name
	if name == rootPath || len(name) > maxName || !fs.ValidPath(name) || strings.ContainsAny(name, "/\x00") || child.Size < 0 {
		return
	}
	l.Entries = append(l.Entries, entry{
		Name: name, Folder: child.Folder, Modified: max(child.Modified.Unix(), 0), version: version{child.ETag, child.Size},
	})
}

func (l *listing) decode(folder string, data []byte) error {
	if err := json.Unmarshal(data, l); err != nil {
		return err
	}
	for i := range l.Entries {
		l.Entries[i].inode = inodeOf(path.Join(folder, l.Entries[i].Name))
	}
	// A bucket can have a file and a folder of one name. The folder hides the file.
	slices.SortFunc(l.Entries, func(a, b entry) int {
		if a.inode == b.inode && a.Folder {
			return -1
		} else if a.inode == b.inode && b.Folder {
			return 1
		}
		return cmp.Compare(a.inode, b.inode)
	})
	l.Entries = slices.CompactFunc(l.Entries, func(a, b entry) bool { return a.Name == b.Name })
	return nil
}

// from returns the entries whose inode numbers are no lower than one.
func (l *listing) from(inode uint64) []entry {
	i, _ := slices.BinarySearchFunc(l.Entries, inode, func(e entry, inode uint64) int { return cmp.Compare(e.inode, inode) })
	return l.Entries[i:]
}

func (l *listing) find(folder, name string) (entry, bool) {
	if rest := l.from(inodeOf(path.Join(folder, name))); len(rest) > 0 && rest[0].Name == name {
		return rest[0], true
	}
	return entry{}, false
}
