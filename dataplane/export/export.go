// Package export writes a replica as a plain image, with no cluster and no Node.
// It only reads the replica's folder, and replaces no file.
package export

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

const (
	step = 4 << 20
	// clockTick is the coarsest that a filesystem stamps its files with.
	clockTick = time.Second
	// mostBadRanges bounds a Report's list.
	mostBadRanges = 1000
)

// ErrNoReplica means that a folder is not a replica's.
var ErrNoReplica = errors.New("it is not a replica's folder")

// Report tells what Write has written.
type Report struct {
	images.Image
	// Bad are the first ranges that fail their checksums, and BadBytes counts them all.
	Bad      []BadRange
	BadBytes int64
	// Notes say which of the replica's files are damaged.
	Notes []string
	// Stale is set if flushed writes may be missing.
	Stale bool
}

// BadRange is a run of blocks with one fault.
type BadRange struct {
	Offset int64      `json:"offset"`
	Length int64      `json:"length"`
	Fault  BlockFault `json:"fault"`
}

// BlockFault is what is wrong with a block.
type BlockFault string

var blockFaults = map[geometry.Health]BlockFault{
	geometry.Damaged: "damaged", geometry.Torn: "torn", geometry.Unreadable: "unreadable", geometry.Spoilt: "lost",
}

// Write writes the replica in a folder as a plain, sparse image, and changes nothing in the
// folder. That may also be a copy of a replica's objects in a bucket. Bad blocks are written
// as they are found. The image has its name only once it is whole, and never takes another file's.
func Write(ctx context.Context, from, to string) (e Report, err error) {
	if err := checkTarget(from, to); err != nil {
		return e, err
	}
	version := func() (string, error) { return store.Version(from) }
	if _, err := os.Stat(filepath.Join(from, "head")); err == nil {
		version = func() (string, error) {
			head, err := os.ReadFile(filepath.Join(from, "head"))
			return images.Digest(head), err
		}
	}
	if e.Version, err = version(); err != nil {
		return e, err
	}
	unchanged := func() error {
		if now, err := version(); err != nil || now == e.Version {
			return err
		}
		return images.ErrChanged
	}
	r, err := e.open(from)
	if err != nil {
		return e, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if e.Read(r); slices.Contains(r.Generations(), geometry.Dirty) {
		// A write that the version has missed has ended by then, and any later one shows.
		time.Sleep(clockTick)
	}
	err = durable.Create(to, "sluice-export-*.partial", func(out *os.File) error { return e.copy(ctx, r, out, unchanged) })
	return e, err
}

func checkTarget(from, to string) error {
	source, err := os.Stat(from)
	if err != nil {
		return err
	}
	if !source.IsDir() {
		return ErrNoReplica
	}
	if _, err := os.Lstat(to); err == nil {
		return &fs.PathError{Op: "create", Path: to, Err: fs.ErrExist}
	}
	parent, err := os.Stat(filepath.Dir(to))
	if err == nil && os.SameFile(source, parent) {
		return errors.New("the image cannot go in the replica's own folder; name a file elsewhere")
	}
	return err
}

func (e *Report) open(from string) (images.ReadOnly, error) {
	stored, err := os.ReadFile(filepath.Join(from, images.DescriptionName))
	if err == nil {
		e.Description, err = images.DecodeDescription(stored)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		e.Notes = append(e.Notes, err.Error())
	}
	has := func(name string) bool {
		_, err := os.Stat(filepath.Join(from, name))
		return !errors.Is(err, fs.ErrNotExist)
	}
	switch {
	case has("head"):
		return s3store.OpenReadOnly(copiedObjects{folder: from}, "")
	case !has("data.img"):
		return nil, ErrNoReplica
	}
	r, err := store.OpenReadOnly(from)
	if errors.Is(err, store.ErrUnusable) || errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w. Use another replica. If there is none, data.img is the volume unchecked, less the last small writes if it was in use: copy it with cp --sparse=always", err)
	} else if err != nil {
		return nil, err
	}
	e.Notes, e.Stale = append(e.Notes, r.Notes...), r.Stale
	return r, nil
}

func (e *Report) copy(ctx context.Context, r images.ReadOnly, out *os.File, unchanged func() error) error {
	size := r.Info().Size
	if err := out.Truncate(size); err != nil {
		return err
	}
	room, health := make([]byte, step), make([]geometry.Health, step/geometry.BlockSize)
	var checked time.Time
	for offset := int64(0); offset < size; offset += step {
		if err := ctx.Err(); err != nil {
			return err
		}
		if time.Since(checked) > clockTick {
			if err := unchanged(); err != nil {
				return err
			}
			checked = time.Now()
		}
		data := room[:min(step, size-offset)]
		if r.Empty(offset, int64(len(data))) {
			continue
		}
		health := health[:len(data)/geometry.BlockSize]
		if err := r.Inspect(offset, data, health); err != nil {
			return fmt.Errorf("cannot read at offset %d: %w", offset, err)
		}
		e.note(offset, health)
		if err := writeSparse(out, offset, data); err != nil {
			return err
		}
	}
	return unchanged()
}

func (e *Report) note(offset int64, health []geometry.Health) {
	for i, h := range health {
		if h == geometry.Good {
			continue
		}
		e.BadBytes += geometry.BlockSize
		at, last := offset+int64(i)*geometry.BlockSize, len(e.Bad)-1
		if last >= 0 && e.Bad[last].Fault == blockFaults[h] && e.Bad[last].Offset+e.Bad[last].Length == at {
			e.Bad[last].Length += geometry.BlockSize
		} else if len(e.Bad) < mostBadRanges {
			e.Bad = append(e.Bad, BadRange{Offset: at, Length: geometry.BlockSize, Fault: blockFaults[h]})
		}
	}
}

// writeSparse leaves out the blocks of zeros.
func writeSparse(out *os.File, offset int64, data []byte) error {
	var zeros [geometry.BlockSize]byte
	for from := 0; from < len(data); {
		to := from
		for to < len(data) && !bytes.HasPrefix(data[to:], zeros[:]) {
			to += geometry.BlockSize
		}
		if _, err := out.WriteAt(data[from:to], offset+int64(from)); err != nil {
			return err
		}
		from = to + geometry.BlockSize
	}
	return nil
}

// copiedObjects are a replica's objects, copied from its bucket to a folder. They are only read.
type copiedObjects struct {
	objectstore.Store
	folder string
}

func (c copiedObjects) Get(_ context.Context, key string, part objectstore.Range) (objectstore.Object, error) {
	f, err := os.Open(filepath.Join(c.folder, key))
	if errors.Is(err, fs.ErrNotExist) {
		return objectstore.Object{}, objectstore.ErrNotFound
	} else if err != nil {
		return objectstore.Object{}, err
	}
	var source io.Reader = f
	if part.Length > 0 {
		source = io.NewSectionReader(f, part.Offset, part.Length)
	}
	data, err := io.ReadAll(source)
	return objectstore.Object{Data: data}, errors.Join(err, f.Close())
}
