package store

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// View is what an open replica, on a disk or in a bucket, can do without changing.
type View interface {
	Info() Info
	Memory() Memory
	Generations() []geometry.Generation
	Inspect(offset int64, data []byte, health []geometry.Health) error
	Close() error
}

// ReadOnly is a replica that is read without a lock or a write, so it may be on a
// read-only mount, and an agent may have it open. Version tells whether that changes it.
type ReadOnly struct {
	View
	disk       *Disk
	data, sums *remains
	// Notes say which of its files are damaged. What they lack shows as bad blocks.
	Notes []string
	// Stale is set if its log cannot be read, so that blocks may be old though they are Good.
	Stale bool
}

// OpenReadOnly needs only meta and data.img to be there, and only meta to be sound.
func OpenReadOnly(folder string) (_ *ReadOnly, err error) {
	meta, err := openToRead(filepath.Join(folder, "meta"))
	if err != nil {
		return nil, err
	}
	r := &ReadOnly{data: &remains{}, sums: &remains{}}
	files := Files{Meta: meta, Data: r.data, Sums: r.sums}
	defer func() {
		if err != nil {
			err = errors.Join(err, files.Close())
		}
	}()
	if r.data.osFile, err = openToRead(filepath.Join(folder, "data.img")); err != nil {
		return nil, err
	}
	if r.sums.osFile, err = openToRead(filepath.Join(folder, "sums")); err != nil {
		r.Notes = append(r.Notes, fmt.Sprintf("no block can be checked: %v", err))
	}
	files.OpenLog = func(bool) (File, error) {
		f, err := openToRead(filepath.Join(folder, "wal"))
		if err != nil {
			return nil, err
		}
		return unsynced{f}, nil
	}
	if r.disk, err = load(files, newMutex); err != nil {
		return nil, err
	}
	if r.View = r.disk; r.disk.format >= loggedVersion {
		if r.disk.inPlace.unmarked, err = r.disk.readLog(); err != nil {
			r.Stale = true
			r.Notes = append(r.Notes, fmt.Sprintf("writes since the volume was last idle may be missing, flushed ones too: %v", err))
		}
	}
	size := r.Info().Size
	if err := checkSize("data.img", r.data.osFile, size); err != nil {
		r.Notes = append(r.Notes, err.Error())
	}
	if r.sums.journal, err = journalIn(folder, size/blockSize); err != nil {
		r.Notes = append(r.Notes, fmt.Sprintf("the latest writes may count as torn, as the journal cannot be read: %v", err))
	}
	return r, nil
}

// unsynced is a file that is only read.
type unsynced struct{ *osFile }

func (unsynced) Sync() error { return nil }

func openToRead(path string) (*osFile, error) {
	return openUnstamped(path, os.O_RDONLY|unix.O_NONBLOCK)
}

// journalIn returns the records that Open would apply, by block and then in order.
func journalIn(folder string, blocks int64) ([]record, error) {
	f, err := openToRead(filepath.Join(folder, "journal"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	size, sizeErr := f.Size()
	records, _, err := readBatches(f, min(size, maxJournal))
	return inOrder(records, blocks), errors.Join(sizeErr, err, f.Close())
}

// Empty reports whether whole blocks are known to be Good zeros, without reading them.
func (r *ReadOnly) Empty(offset, length int64) bool {
	if log := r.disk.log.Load(); log != nil && log.Holds(geometry.Span(offset, length, blockSize)) {
		return false
	}
	next, err := unix.Seek(r.data.fd, offset, unix.SEEK_DATA)
	if !errors.Is(err, unix.ENXIO) && (err != nil || next < offset+length) {
		return false
	}
	sums := make([]byte, sumsSize(length))
	return r.sums.ReadAt(sums, sumsSize(offset)) == nil && buffer.IsZero(sums)
}

// Version differs once a replica's folder holds another replica, another epoch or other
// data. It works on one that is damaged, too. Only a write in the very
// tick of the filesystem's clock that saw the last write, may leave it as it is.
func Version(folder string) (string, error) {
	sum := sha256.New()
	for _, name := range []string{".", "data.img", "sums", "wal"} {
		var stat unix.Stat_t
		if err := unix.Stat(filepath.Join(folder, name), &stat); err != nil && (name == "." || !errors.Is(err, unix.ENOENT)) {
			return "", &fs.PathError{Op: "stat", Path: filepath.Join(folder, name), Err: err}
		}
		if name == "." {
			// A new description is no change.
			stat.Size, stat.Mtim = 0, unix.Timespec{}
		}
		_, _ = fmt.Fprintln(sum, stat.Ino, stat.Size, stat.Mtim)
	}
	if meta, err := openToRead(filepath.Join(folder, "meta")); err == nil {
		// What cannot be read is the same each time.
		_, _ = io.CopyN(sum, meta.file, 2*maxRegions*generationSize)
		_ = meta.Close()
	}
	return fmt.Sprintf("%x", sum.Sum(nil)[:16]), nil
}

// remains is what is left of a file, followed by zeros without end. Its osFile may be nil.
type remains struct {
	*osFile
	// journal goes over the entries of sums.
	journal []record
}

func (f *remains) Size() (int64, error) { return math.MaxInt64, nil }

func (f *remains) ReadAt(p []byte, offset int64) (err error) {
	read := 0
	if f.osFile != nil {
		if read, err = f.file.ReadAt(p, offset); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	clear(p[read:])
	first, end := offset/sumSize, (offset+int64(len(p)))/sumSize
	i, _ := slices.BinarySearchFunc(f.journal, first, func(r record, block int64) int { return cmp.Compare(r.block, block) })
	for ; i < len(f.journal) && f.journal[i].block < end; i++ {
		le.PutUint32(p[(f.journal[i].block-first)*sumSize:], f.journal[i].sum)
	}
	return nil
}

func (f *remains) Close() error {
	if f.osFile == nil {
		return nil
	}
	return f.osFile.Close()
}
