package export

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/dataplane/store"
)

const (
	// sumsPage is the part of a volume that has one page of checksums.
	sumsPage     = 4 << 20
	exportedSize = 70 * sumsPage
	regionSize   = 16 << 20
)

// scattered is an open replica with blocks in each sumsPage, whose checksums a checkpoint has put in the journal.
// Only the log has the first.
type scattered struct {
	*store.Disk
	t             *testing.T
	folder, image string
	block         []byte
}

func newScattered(t *testing.T) scattered {
	s := scattered{t: t, folder: filepath.Join(t.TempDir(), "db"), image: filepath.Join(t.TempDir(), "db.img"), block: make([]byte, geometry.BlockSize)}
	_, _ = rand.Read(s.block)
	check(t, store.Create(s.folder, exportedSize))
	var err error
	s.Disk, err = store.OpenFolder(s.folder)
	check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	check(t, s.Flush())
	for offset := int64(0); offset < exportedSize; offset += sumsPage {
		check(t, s.Write(offset, bytes.Repeat(s.block, 17)))
	}
	check(t, errors.Join(s.Zero(0, geometry.BlockSize), s.Flush(), s.Write(0, s.block), s.Flush()))
	return s
}

func (s scattered) seal(from int64) {
	for offset := from; offset < exportedSize; offset += regionSize {
		check(s.t, s.Seal(offset, 7))
	}
}

func (s scattered) overwrite(name string, offset int64, data []byte) {
	f, err := os.OpenFile(filepath.Join(s.folder, name), os.O_WRONLY, 0)
	check(s.t, err)
	_, err = f.WriteAt(data, offset)
	check(s.t, errors.Join(err, f.Close()))
}

// differences are the offsets of the written blocks that the image does not have.
func (s scattered) differences() (offsets []int64) {
	f, err := os.Open(s.image)
	check(s.t, err)
	defer func() { check(s.t, f.Close()) }()
	got := make([]byte, len(s.block))
	for offset := int64(0); offset < exportedSize; offset += sumsPage {
		if _, err := f.ReadAt(got, offset); err != nil || !bytes.Equal(got, s.block) {
			offsets = append(offsets, offset)
		}
	}
	return offsets
}

func TestExportHonoursTheLogAndTheJournalOnAReadOnlyMount(t *testing.T) {
	t.Parallel()
	s, mount := newScattered(t), t.TempDir()
	// A power cut may lose all that was not synced.
	s.overwrite("sums", 0, make([]byte, exportedSize/1024))
	check(t, unix.Mount(s.folder, mount, "", unix.MS_BIND, ""))
	t.Cleanup(func() { check(t, unix.Unmount(mount, unix.MNT_DETACH)) })
	check(t, unix.Mount("", mount, "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))

	e, err := Write(t.Context(), mount, s.image)
	if check(t, err); e.BadBytes != 0 || len(e.Notes) > 0 || len(s.differences()) > 0 {
		t.Fatalf("bad are %v, with the notes %q, and the blocks at %v differ", e.Bad, e.Notes, s.differences())
	}
	info, err := os.Stat(s.image)
	check(t, err)
	if taken := info.Sys().(*syscall.Stat_t).Blocks * 512; info.Size() != exportedSize || taken > 6<<20 {
		t.Errorf("the image has %d bytes, and takes %d", info.Size(), taken)
	}
}

func TestExportNamesBadBlocksAndWritesTheRest(t *testing.T) {
	t.Parallel()
	s := newScattered(t)
	check(t, s.Spoil(3*regionSize, 2*geometry.BlockSize))
	s.seal(regionSize)
	check(t, s.Write(sumsPage, bytes.Repeat(s.block, 17)))
	s.overwrite("data.img", sumsPage+9, []byte("torn"))
	s.overwrite("data.img", regionSize+9, []byte("damaged"))
	data, err := os.OpenFile(filepath.Join(s.folder, "data.img"), os.O_WRONLY, 0)
	check(t, err)
	check(t, errors.Join(unix.Fallocate(int(data.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 2*regionSize, sumsPage),
		data.Truncate(exportedSize-sumsPage), data.Close()))

	e, err := Write(t.Context(), s.folder, s.image)
	check(t, err)
	want := []BadRange{
		{sumsPage, 4096, "torn"}, {regionSize, 4096, "damaged"}, {2 * regionSize, 17 * 4096, "damaged"}, {3 * regionSize, 8192, "lost"},
		{exportedSize - sumsPage, 17 * 4096, "damaged"},
	}
	if !slices.Equal(e.Bad, want) || e.BadBytes != 38*4096 || !strings.Contains(strings.Join(e.Notes, ""), "truncated") {
		t.Errorf("bad are %v, %d bytes in all, with the notes %q", e.Bad, e.BadBytes, e.Notes)
	}
	if got := s.differences(); !slices.Equal(got, []int64{sumsPage, regionSize, 2 * regionSize, exportedSize - sumsPage}) {
		t.Errorf("the blocks at %v differ", got)
	}
}

// interfering does something each time that Write asks whether to go on.
type interfering struct {
	context.Context
	do func() error
}

func (c interfering) Err() error { return c.do() }

func TestExportLeavesNoImageThatIsNotWhole(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		meanwhile func(s scattered) error
		want      error
		left      string
	}{
		"a write to a sealed region": {meanwhile: func(s scattered) error { return errors.Join(s.Write(regionSize, s.block), s.Flush()) }, want: images.ErrChanged},
		"a write to a dirty region":  {meanwhile: func(s scattered) error { return errors.Join(s.Write(0, s.block), s.Flush()) }, want: images.ErrChanged},
		"an interrupt":               {meanwhile: func(scattered) error { return context.Canceled }, want: context.Canceled},
		"a file of its name":         {meanwhile: func(s scattered) error { return os.WriteFile(s.image, []byte("mine"), 0o600) }, want: fs.ErrExist, left: "mine"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, extents := newScattered(t), 0
			s.seal(regionSize)
			_, err := Write(interfering{t.Context(), func() error {
				if extents++; extents == 9 {
					return test.meanwhile(s)
				}
				return nil
			}}, s.folder, s.image)
			files, _ := filepath.Glob(filepath.Join(filepath.Dir(s.image), "*"))
			left, _ := os.ReadFile(s.image)
			if !errors.Is(err, test.want) || string(left) != test.left || len(files) != min(len(test.left), 1) {
				t.Errorf("got %v, and there are %q", err, files)
			}
		})
	}
}

func TestExportOfABucketsObjects(t *testing.T) {
	image := filepath.Join(t.TempDir(), "db.img")
	e, err := Write(t.Context(), "../s3store/testdata/v1", image)
	check(t, err)
	got, err := os.ReadFile(image)
	check(t, err)
	blocks := func(n int, fill byte) []byte { return bytes.Repeat([]byte{fill}, n*geometry.BlockSize) }
	if want := slices.Concat(blocks(2, 'a'), blocks(2, 0), blocks(1, 'b'), blocks(11, 0), blocks(1, 'c')); !bytes.HasPrefix(got, want) || int64(len(got)) != e.Memory.Size {
		t.Errorf("the image, of %d bytes, differs", len(got))
	}
	if want := []BadRange{{3 * 4096, 4096, "lost"}, {17 * 4096, 4096, "lost"}}; !slices.Equal(e.Bad, want) || e.Memory.Epoch != 5 {
		t.Errorf("bad are %v, at epoch %d", e.Bad, e.Memory.Epoch)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
