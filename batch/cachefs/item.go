package cachefs

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"strconv"
	"sync/atomic"

	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/blockcache"
)

const (
	blockSize = blockcache.BlockSize
	// rootPath is the path of the cache's own folder.
	rootPath = "."
	// theListing stands in an item for a block's number.
	theListing = -1
)

// A version is what a file held at one time.
type version struct {
	ETag string `json:"etag,omitempty"`
	Size int64  `json:"size,omitempty"`
}

func (v version) blocks() int64 { return (v.Size + blockSize - 1) / blockSize }

// An item is a block of a file, or the listing of a folder.
type item struct {
	path  string
	block int64
	// version is the file's. For a listing, it is that of stale.
	version
	// stale names a child of the folder that has changed at home. A listing that
	// still has that version of it must be made anew.
	stale string
}

func listingOf(folder string) item { return item{path: folder, block: theListing} }

func (i item) isListing() bool { return i.block == theListing }

// key must never change: it names files, and nodes choose the primary by it.
func (i item) key() string {
	if i.isListing() {
		i = listingOf(i.path)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %d", i.path, i.ETag, i.Size, i.block))
	return hex.EncodeToString(sum[:16])
}

func (i item) span() objectstore.Range {
	return objectstore.Range{Offset: i.block * blockSize, Length: min(blockSize, i.Size-i.block*blockSize)}
}

func (i item) query() url.Values {
	return url.Values{
		"path": {i.path}, "block": {strconv.FormatInt(i.block, 10)},
		"etag": {i.ETag}, "size": {strconv.FormatInt(i.Size, 10)}, "stale": {i.stale},
	}
}

func parseItem(query url.Values) (item, error) {
	block, badBlock := strconv.ParseInt(query.Get("block"), 10, 64)
	size, badSize := strconv.ParseInt(query.Get("size"), 10, 64)
	i := item{path: query.Get("path"), block: block, version: version{query.Get("etag"), size}, stale: query.Get("stale")}
	if badBlock != nil || badSize != nil || !fs.ValidPath(i.path) || block < theListing || block >= max(i.blocks(), 0) {
		return item{}, errors.New("that is no block of a file in the cache")
	}
	return i, nil
}

// content is what an item holds. Its data never changes.
type content struct {
	data    []byte
	listing listing
	// unread is how much of a fetched block no pod has read. Reads beyond it are local hits.
	unread atomic.Int64
}

func (i item) decode(data []byte) (*content, error) {
	c := &content{data: data}
	if i.isListing() {
		return c, c.listing.decode(i.path, data)
	}
	if want := i.span().Length; int64(len(data)) != want {
		return nil, fmt.Errorf("block %d of %s has %d bytes, not %d", i.block, i.path, len(data), want)
	}
	return c, nil
}

func (i item) satisfiedBy(c *content) bool {
	if c == nil || i.stale == "" {
		return c != nil
	}
	e, found := c.listing.find(i.path, i.stale)
	return !found || e.version != i.version
}
