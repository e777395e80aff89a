package cachefs

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/sluice-storage/sluice/internal/objectstore"
)

// forever is how long the kernel may keep what it is told, since a node never changes.
const forever = 10 * 365 * 24 * time.Hour

// filesystem is one mount. It has no open files, and no state but its table. So any
// request may be answered twice, or by the next process.
type filesystem struct {
	fuse.RawFileSystem
	// life ends with the mount's server.
	life  context.Context
	cache *cache
	nodes *nodeTable
}

// serve runs a request about a node until it is done, or its caller is killed.
func (f *filesystem) serve(h *fuse.InHeader, work func(context.Context, node) error) fuse.Status {
	n, err := f.nodes.node(h.NodeId)
	if err == nil {
		ctx, done := whileAlive(f.life, h.Pid)
		defer done()
		err = work(ctx, n)
	}
	status := fuse.EIO
	switch {
	case err == nil:
		return fuse.OK
	case errors.Is(err, fs.ErrNotExist):
		return fuse.ENOENT
	case errors.Is(err, errClosed):
		// The cache may hear of it first. No answer is sent once the mount has too.
		<-f.life.Done()
		return fuse.EINTR
	case errors.Is(err, errKilled), f.life.Err() != nil:
		return fuse.EINTR
	case errors.Is(err, objectstore.ErrCondition):
		status = fuse.Status(syscall.ESTALE)
	case errors.Is(err, objectstore.ErrDenied):
		status = fuse.EACCES
	case errors.Is(err, errTooLarge):
		status = fuse.Status(syscall.EFBIG)
	case errors.Is(err, errMissing):
		// The C library takes ENOENT for the end of a folder.
		status = fuse.ENODATA
	case errors.Is(err, errTableFull):
		status = fuse.Status(syscall.ENFILE)
	}
	f.cache.warn("a pod's request fails", err)
	return status
}

// mode lets anyone read and run every file, as a bucket has no modes.
func (e entry) mode() uint32 {
	if e.Folder {
		return syscall.S_IFDIR | 0o555
	}
	return syscall.S_IFREG | 0o555
}

func (n node) attributes() fuse.Attr {
	size, modified := uint64(n.Size), uint64(n.Modified)
	return fuse.Attr{
		Ino: inodeOf(n.Path), Mode: n.mode(), Nlink: 1, Size: size, Blocks: (size + 511) / 512, Blksize: maxRead,
		Atime: modified, Mtime: modified, Ctime: modified,
	}
}

func (f *filesystem) Lookup(_ <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return f.serve(h, func(ctx context.Context, folder node) error {
		id := f.nodes.find(path.Join(folder.Path, name))
		if id == 0 {
			found, err := f.cache.lookup(ctx, folder.Path, name)
			if err != nil {
				return err
			}
			if id, err = f.nodes.add(found); err != nil {
				return err
			}
		}
		n, err := f.nodes.node(id)
		out.NodeId, out.Attr = id, n.attributes()
		out.SetEntryTimeout(forever)
		out.SetAttrTimeout(forever)
		return err
	})
}

func (f *filesystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return f.serve(&in.InHeader, func(_ context.Context, n node) error {
		out.Attr = n.attributes()
		out.SetTimeout(forever)
		return nil
	})
}

// prepare brings into memory what a Read or a ReadDir is about to need.
func (f *filesystem) prepare(in *fuse.ReadIn) fuse.Status {
	return f.serve(&in.InHeader, func(ctx context.Context, n node) error {
		if n.Folder {
			_, err := f.cache.list(ctx, listingOf(n.Path))
			return err
		}
		return f.cache.await(ctx, n, int64(in.Offset), int64(in.Size))
	})
}

func (f *filesystem) Read(_ <-chan struct{}, in *fuse.ReadIn, p []byte) (result fuse.ReadResult, status fuse.Status) {
	status = f.serve(&in.InHeader, func(ctx context.Context, file node) error {
		n, err := f.cache.read(ctx, file, p, int64(in.Offset))
		result = fuse.ReadResultData(p[:n])
		return err
	})
	return result, status
}

func (f *filesystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.serve(&in.InHeader, func(ctx context.Context, folder node) error {
		l, err := f.cache.list(ctx, listingOf(folder.Path))
		if err != nil {
			return err
		}
		for i, name := range []string{".", ".."} {
			if offset := uint64(i + 1); in.Offset < offset {
				out.AddDirEntry(fuse.DirEntry{Name: name, Mode: syscall.S_IFDIR, Ino: inodeOf(path.Join(folder.Path, name)), Off: offset})
			}
		}
		for _, e := range l.from(in.Offset + 1) {
			if !out.AddDirEntry(fuse.DirEntry{Name: e.Name, Mode: e.mode(), Ino: e.inode, Off: e.inode}) {
				break
			}
		}
		return nil
	})
}

func (*filesystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{Bsize: diskUnit, Frsize: diskUnit, NameLen: maxName}
	return fuse.OK
}

// Open, OpenDir and Flush tell the kernel not to ask again. It then keeps its page cache across opens.
func (*filesystem) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.ENOSYS }

func (*filesystem) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (*filesystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }
