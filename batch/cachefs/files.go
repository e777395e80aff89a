package cachefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
)

// maxReadAhead is in blocks.
const maxReadAhead = 8

var (
	errTooLarge = fmt.Errorf("a folder at home has more than %d entries; divide it into folders", maxChildren)
	errMissing  = errors.New("home has nothing at the cache's path; check the path and the HomeServer's prefix")
)

// A node is a file as one mount has seen it, or a folder.
type node struct {
	Path string `json:"path"`
	entry
}

func (n node) blockAt(offset int64) item {
	return item{path: n.Path, version: n.version, block: offset / blockSize}
}

func (c *cache) list(ctx context.Context, folder item) (*listing, error) {
	held, err := c.get(ctx, folder, forPod)
	if err != nil {
		return nil, err
	}
	if held.listing.TooLarge {
		return nil, fmt.Errorf("%s: %w", folder.path, errTooLarge)
	}
	if held.listing.Missing {
		return nil, errMissing
	}
	return &held.listing, nil
}

// lookup goes by the listing that is cached, unless the file is known to have changed.
func (c *cache) lookup(ctx context.Context, folder, name string) (node, error) {
	want, child := listingOf(folder), path.Join(folder, name)
	old := c.stale.Get(child)
	changed := old != version{}
	if changed {
		want.stale, want.version = name, old
	}
	l, err := c.list(ctx, want)
	if err != nil {
		return node{}, err
	}
	if changed {
		c.stale.DeleteFunc(func(path string, v version) bool { return path == child && v == old })
	}
	e, found := l.find(folder, name)
	if !found {
		return node{}, fs.ErrNotExist
	}
	return node{child, e}, nil
}

// markStale notes that a block's version has gone from home, and reports whether that was not known.
func (c *cache) markStale(i item) bool {
	return c.stale.Put(i.path, i.version) != i.version
}

// await returns once the blocks of a part of a file have been fetched.
func (c *cache) await(ctx context.Context, file node, offset, length int64) error {
	if file.ETag == "" && file.Size > 0 {
		return errors.New(file.Path + " has no ETag at home, so a change could not be noticed; upload it through S3")
	}
	for i := file.blockAt(offset); i.block*blockSize < min(offset+length, file.Size); i.block++ {
		c.readAhead(i)
		if _, err := c.get(ctx, i, forPod); err != nil {
			return err
		}
	}
	return nil
}

// read comes after await. It fills p, or as much of it as the file has.
func (c *cache) read(ctx context.Context, file node, p []byte, offset int64) (n int, err error) {
	for n < len(p) && offset < file.Size {
		held, err := c.get(ctx, file.blockAt(offset), forPod)
		if err != nil {
			return 0, err
		}
		copied := int64(copy(p[n:], held.data[offset%blockSize:]))
		c.fromLocal.Add(min(max(-held.unread.Add(-copied), 0), copied))
		n, offset = n+int(copied), offset+copied
	}
	return n, nil
}

// readAhead asks for as many blocks after this one as were just used before it.
// So a reader that skips about, or takes only a file's head, costs nothing more.
func (c *cache) readAhead(i item) {
	for n := int64(1); n <= maxReadAhead && n <= i.block && i.block+n < i.blocks(); n++ {
		behind, ahead := i, i
		behind.block, ahead.block = i.block-n, i.block+n
		if c.blocks.get(c.id, behind.key()) == nil {
			return
		}
		if c.blocks.get(c.id, ahead.key()) == nil {
			c.start(ahead, forPod)
		}
	}
}
