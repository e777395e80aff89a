package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// tally counts the writes and syncs of all of a replica's files.
type tally struct {
	writes, syncs atomic.Int64
	// beforeSync, if set, is called by each.
	beforeSync atomic.Pointer[func()]
}

type talliedFile struct {
	File
	*tally
}

func (f talliedFile) WriteAt(p []byte, offset int64) error {
	f.writes.Add(1)
	return f.File.WriteAt(p, offset)
}

func (f talliedFile) Sync() error {
	if f.syncs.Add(1); f.beforeSync.Load() != nil {
		(*f.beforeSync.Load())()
	}
	return f.File.Sync()
}

type talliedImage struct {
	talliedFile
	image Image
}

func (f talliedImage) Space() (free, total int64) { return f.image.Space() }

func (f talliedImage) WriteAll(parts []aio.Part) error {
	f.writes.Add(int64(len(parts)))
	return f.image.WriteAll(parts)
}

// tallied returns a new replica as an engine's greeting leaves it.
func tallied(t *testing.T, size int64) (*Disk, *tally) {
	folder, n := filepath.Join(t.TempDir(), "volume"), new(tally)
	must(t, Create(folder, size))
	files, err := openFiles(folder, 0)
	must(t, err)
	openLog := files.OpenLog
	files.Meta, files.Sums, files.Journal.File = talliedFile{files.Meta, n}, talliedFile{files.Sums, n}, talliedFile{files.Journal.File, n}
	files.Data = talliedImage{talliedFile{files.Data, n}, files.Data}
	files.OpenLog = func(create bool) (File, error) {
		f, err := openLog(create)
		return talliedFile{f, n}, err
	}
	d, err := Open(files, newMutex)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	must(t, d.Flush())
	n.writes.Store(0)
	n.syncs.Store(0)
	return d, n
}

func wantBytes(t *testing.T, d *Disk, offset int64, want []byte) {
	t.Helper()
	got, err := d.Read(offset, int64(len(want)))
	if must(t, err); !bytes.Equal(got.Bytes, want) {
		t.Errorf("%d bytes at %d are not as they were written", len(want), offset)
	}
}

func TestACommitIsOneWriteAndOneSyncInANewRegionToo(t *testing.T) {
	region := geometry.Standard.Region
	d, n := tallied(t, 10*region)
	for i := range int64(10) {
		must(t, errors.Join(d.Write(i*region, filled(1, 8<<10)), d.Write(i*region+1<<20, filled(2, 64<<10)), d.Flush()))
	}
	if n.writes.Load() != 10 || n.syncs.Load() != 10 {
		t.Errorf("10 commits took %d writes and %d syncs", n.writes.Load(), n.syncs.Load())
	}
}

func TestCommitsThatComeDuringASyncShareTheNext(t *testing.T) {
	const commits = 16
	d, n := tallied(t, 1<<30)
	var written, flushed sync.WaitGroup
	n.beforeSync.Store(new(func() {
		n.beforeSync.Store(nil)
		for i := range int64(commits) {
			written.Add(1)
			flushed.Go(func() {
				err := d.Write(i*blockSize, filled(1, blockSize))
				if written.Done(); errors.Join(err, d.log.Load().Sync(d.log.Load().Marks().End)) != nil {
					t.Error("a commit failed")
				}
			})
		}
		written.Wait()
	}))
	must(t, d.Flush())
	if flushed.Wait(); n.writes.Load() != 1 || n.syncs.Load() != 2 {
		t.Errorf("they took %d writes, and %d syncs after the first", n.writes.Load(), n.syncs.Load()-1)
	}
}

func TestALargeWriteIsWrittenOnce(t *testing.T) {
	folder, d := create(t, 4<<20)
	must(t, errors.Join(d.Write(0, filled(0xa7, 1<<20)), d.Flush()))
	for name, want := range map[string]bool{"data.img": true, "wal": false} {
		stored, err := os.ReadFile(filepath.Join(folder, name))
		if must(t, err); bytes.Contains(stored, filled(0xa7, 64)) != want {
			t.Errorf("whether %s has the data is not %v", name, want)
		}
	}
}

func TestALostBlockIsNotTornByALargeWriteThatNeverLanded(t *testing.T) {
	folder, d := create(t, 1<<20)
	must(t, errors.Join(d.Write(0, filled(1, 1<<20)), d.Spoil(0, blockSize), d.Flush(), d.Write(0, filled(2, 128<<10)), d.Close()))
	edit(t, filepath.Join(folder, "data.img"), func([]byte) []byte { return filled(1, 1<<20) })
	if got := healthAt(t, open(t, folder), 0); got != geometry.Spoilt {
		t.Errorf("its health is %d", got)
	}
}

// committed returns a closed replica whose log alone has three commits, each of two pages.
func committed(t *testing.T) (folder string) {
	folder, d := create(t, 1<<20)
	for i := range int64(3) {
		must(t, errors.Join(d.Write(i*blockSize, filled(byte(i+1), blockSize)), d.Flush()))
	}
	must(t, d.Close())
	return folder
}

// commitAt is where the first page of one of those is.
func commitAt(i int) int { return wal.Overhead + (1+2*i)*pageSize }

func TestDamageInTheLogCostsOnlyItsBlockAndIsNeverTakenForItsEnd(t *testing.T) {
	for commit := range 3 {
		for page := range 2 {
			folder := committed(t)
			edit(t, filepath.Join(folder, "wal"), func(b []byte) []byte { clear(b[commitAt(commit)+page*pageSize:][:pageSize]); return b })
			d := open(t, folder)
			for i := range 3 {
				if i != commit {
					wantBytes(t, d, int64(i)*blockSize, filled(byte(i+1), blockSize))
				} else if got := healthAt(t, d, int64(i)*blockSize); got != geometry.Spoilt {
					t.Errorf("without page %d of commit %d, its block has health %d", page, commit, got)
				}
			}
		}
	}
}

func TestABlockThatIsDamagedInTheLogIsTakenFromTheImageIfItIsThere(t *testing.T) {
	folder := committed(t)
	edit(t, filepath.Join(folder, "data.img"), func(b []byte) []byte { copy(b, filled(1, blockSize)); return b })
	edit(t, filepath.Join(folder, "wal"), flip(commitAt(0)+2000, commitAt(1)+2000))
	r, err := OpenReadOnly(folder)
	must(t, err)
	health := make([]geometry.Health, 2)
	if must(t, errors.Join(r.Inspect(0, make([]byte, 2*blockSize), health), r.Close())); health[0] != geometry.Good || health[1] != geometry.Spoilt {
		t.Errorf("a reader finds the health %v", health)
	}
	d := open(t, folder)
	if wantBytes(t, d, 0, filled(1, blockSize)); healthAt(t, d, blockSize) != geometry.Spoilt {
		t.Error("a block that only the log had is not lost")
	}
}

func TestALogThatCannotTellWhatItHeldStopsTheReplica(t *testing.T) {
	for name, harm := range map[string]func(path string){
		"it is gone":       func(path string) { must(t, os.Remove(path)) },
		"it has no header": func(path string) { edit(t, path, flip(30, pageSize+30)) },
		"a commit is wiped": func(path string) {
			edit(t, path, func(b []byte) []byte { clear(b[commitAt(1):commitAt(2)]); return b })
		},
		"it is not this one": func(path string) { must(t, os.Rename(filepath.Join(committed(t), "wal"), path)) },
	} {
		folder := committed(t)
		harm(filepath.Join(folder, "wal"))
		if _, err := OpenFolder(folder); !errors.Is(err, ErrUnusable) || !strings.Contains(err.Error(), "wal") {
			t.Errorf("if %s: %v", name, err)
		}
		r, err := OpenReadOnly(folder)
		if must(t, err); !r.Stale || len(r.Notes) != 1 || !strings.Contains(r.Notes[0], "may be missing") {
			t.Errorf("if %s, a reader is told %q", name, r.Notes)
		}
		must(t, r.Close())
	}
}

func TestDeletedLogCompletesNoFlush(t *testing.T) {
	folder, d := create(t, blockSize)
	must(t, errors.Join(d.Write(0, filled(1, blockSize)), os.Remove(filepath.Join(folder, "wal"))))
	if err := d.Flush(); !errors.Is(err, ErrMissing) {
		t.Errorf("Flush: %v", err)
	}
}

func TestAReplicaIsReadWithItsLogAndLeftAlone(t *testing.T) {
	folder := committed(t)
	before, err := Version(folder)
	must(t, err)
	r, err := OpenReadOnly(folder)
	must(t, err)
	data, health := make([]byte, 3*blockSize), make([]geometry.Health, 3)
	must(t, r.Inspect(0, data, health))
	if r.Empty(0, blockSize) || r.Generations()[0] != geometry.Dirty || slices.Max(health) != geometry.Good || data[2*blockSize] != 3 {
		t.Errorf("its health is %v, and its third block starts with %d", health, data[2*blockSize])
	}
	after, err := Version(folder)
	if must(t, errors.Join(err, r.Close())); after != before {
		t.Error("it was changed")
	}
}

// The fixture is a replica of 1 MiB that crashed. Only its log has block 0, which was flushed. A large write
// of "big " from block 32 on was not, and left block 33 half old.
func TestVersion3Opens(t *testing.T) {
	d := open(t, unpack(t, "v3"))
	wantBytes(t, d, 0, bytes.Repeat([]byte("version3"), 512))
	wantBytes(t, d, 32*blockSize, bytes.Repeat([]byte("big "), 1024))
	if got := healthAt(t, d, 33*blockSize); got != geometry.Torn || !d.Memory().Equal(remembered) {
		t.Errorf("block 33 has health %d, and the replica remembers %+v", got, d.Memory())
	}
}

func TestEarlierVersionsAreGivenALog(t *testing.T) {
	for _, fixture := range []string{"v1", "v2"} {
		folder := unpack(t, fixture)
		// The last release crashed in this Dirty region.
		edit(t, filepath.Join(folder, "data.img"), flip(16<<20+blockSize))
		d := open(t, folder)
		must(t, errors.Join(d.Write(blockSize, filled(9, blockSize)), d.Flush(), d.Close()))
		d = open(t, folder)
		wantBytes(t, d, 0, append(bytes.Repeat([]byte("version1"), 512), filled(9, blockSize)...))
		if got := healthAt(t, d, 16<<20+blockSize); got != geometry.Torn || d.format != loggedVersion {
			t.Errorf("%s has become version %d, and its torn block has health %d", fixture, d.format, got)
		}
	}
}

func smallFilesystem(t *testing.T, size string) string {
	dir := t.TempDir()
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size="+size))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, 0)) })
	return dir
}

// fillUp takes all of a filesystem's room, and returns the file that has it.
func fillUp(t *testing.T, dir string) string {
	path := filepath.Join(dir, "filler")
	f, err := os.Create(path)
	must(t, err)
	for offset, step := int64(0), int64(64<<20); step >= blockSize; {
		if err := syscall.Fallocate(int(f.Fd()), 0, offset, step); isFull(err) {
			step /= 2
		} else {
			must(t, err)
			offset += step
		}
	}
	must(t, f.Close())
	return path
}

func TestAnEarlierVersionWorksWithNoRoomForALog(t *testing.T) {
	folder := smallFilesystem(t, "20m")
	must(t, os.CopyFS(folder, os.DirFS(unpack(t, "v1"))))
	filler := fillUp(t, folder)
	d := open(t, folder)
	must(t, errors.Join(d.Remember(remembered), d.Flush(), d.Seal(16<<20, 5)))
	wantBytes(t, d, 0, []byte("version1"))
	must(t, errors.Join(d.Write(16<<20, filled(1, blockSize)), d.Write(16<<20+512, filled(2, 512)), d.Zero(0, blockSize), d.Flush(), d.Close()))

	d = open(t, folder)
	if got := d.Generations(); d.format == loggedVersion || got[0] != geometry.Dirty || got[1] != geometry.Dirty || !d.mayBeTorn(16<<20/blockSize) {
		t.Errorf("it has version %d, and the generations %v", d.format, got)
	}
	must(t, errors.Join(os.Remove(filler), d.Write(blockSize, filled(3, blockSize)), d.Flush()))
	wantBytes(t, d, 0, append(filled(0, blockSize), filled(3, blockSize)...))
	if wantBytes(t, d, 16<<20, append(filled(1, 512), filled(2, 512)...)); d.format != loggedVersion {
		t.Errorf("with room it has version %d", d.format)
	}
}

func TestLoggedBlocksThatFindNoRoomHoldUpNothingElse(t *testing.T) {
	const hole = 4 << 20
	dir := smallFilesystem(t, "64m")
	must(t, Create(dir+"/volume", 8<<20))
	d := open(t, dir+"/volume")
	must(t, errors.Join(d.Write(0, filled(1, 1<<20)), d.Write(hole, filled(2, 64<<10)), d.Flush()))
	fillUp(t, dir)
	// These take the log round many times. The engine sends an acknowledged write again after a reconnect.
	for i := range 600 {
		must(t, errors.Join(d.Write(0, filled(byte(i), blockSize<<(i%7))), d.Flush()))
		if d.WriteBack(); i%100 == 0 {
			must(t, d.Write(hole, filled(2, blockSize)))
		}
	}
	if err := d.Drain(); !isFull(err) {
		t.Errorf("a drain: %v", err)
	}
	must(t, d.Close())
	d = open(t, dir+"/volume")
	wantBytes(t, d, hole, filled(2, 64<<10))
	must(t, errors.Join(d.Zero(hole, 32<<10), d.Flush()))
	wantBytes(t, d, hole, append(filled(0, 32<<10), filled(2, 32<<10)...))
	must(t, errors.Join(d.Zero(0, 1<<20), d.Drain()))
	wantBytes(t, d, hole, append(filled(0, 32<<10), filled(2, 32<<10)...))
}

func TestZerosCanBeOverwrittenOnAFullXFS(t *testing.T) {
	dir := newFilesystem(t, "xfs")
	must(t, Create(dir+"/volume", 8<<20))
	d := open(t, dir+"/volume")
	must(t, errors.Join(d.Write(0, filled(0, 1<<20)), d.Drain()))
	fillUp(t, dir)
	must(t, errors.Join(d.Write(0, filled(1, 8<<10)), d.Flush()))
	wantBytes(t, d, 0, filled(1, 8<<10))
}

func TestOnAFullFilesystemOnlyWritesThatNeedRoomFail(t *testing.T) {
	dir := smallFilesystem(t, "20m")
	must(t, Create(dir+"/volume", 8<<20))
	d := open(t, dir+"/volume")
	must(t, errors.Join(d.Write(0, filled(1, 1<<20)), d.Flush()))
	fillUp(t, dir)
	// These take the log round.
	for i := range 300 {
		must(t, d.Write(0, filled(byte(i), blockSize)))
		d.WriteBack()
	}
	if err := d.Write(2<<20, filled(2, blockSize)); !isFull(err) {
		t.Errorf("a write to a hole: %v", err)
	}
	must(t, errors.Join(d.Zero(0, 1<<20), d.Write(2<<20, filled(2, blockSize)), d.Flush()))
}

func TestALargeVolumeTakesWhatItHolds(t *testing.T) {
	const size = 15 << 40
	folder, d := create(t, 8<<20)
	must(t, errors.Join(d.Write(0, filled(1, blockSize)), d.Grow(size), d.Write(size-blockSize, filled(2, blockSize)), d.Zero(1<<40, 1<<30), d.Flush(), d.Close()))
	d = open(t, folder)
	wantBytes(t, d, 0, filled(1, blockSize))
	wantBytes(t, d, size-blockSize, filled(2, blockSize))
	var taken int64
	for _, name := range fileNames {
		var stat syscall.Stat_t
		must(t, syscall.Stat(filepath.Join(folder, name), &stat))
		taken += stat.Blocks * 512
	}
	if ring := d.log.Load().Marks().Size(); taken > 25<<20 || ring != standardLog.MostSize {
		t.Errorf("it takes %d MiB, and its log has %d KiB", taken>>20, ring>>10)
	}
}

func TestWritersReadersAndWriteBackRunTogether(t *testing.T) {
	const writers, span = 8, 32 * blockSize
	_, d := create(t, writers*span)
	var running sync.WaitGroup
	for w := range int64(writers) {
		running.Go(func() {
			want := make([]byte, span)
			for i := range 400 {
				at, length := i*7%31*blockSize, blockSize
				if i%50 == 49 {
					at, length = 0, span
				}
				copy(want[at:], filled(byte(i), length))
				err := d.Write(w*span+int64(at), want[at:][:length])
				if d.WriteBack(); i%40 == 0 {
					err = errors.Join(err, d.Flush())
				}
				got, readErr := d.Read(w*span, span)
				if err = errors.Join(err, readErr); err != nil || !bytes.Equal(got.Bytes, want) {
					t.Errorf("write %d is not read back: %v", i, err)
					return
				}
				got.Release()
			}
		})
	}
	running.Wait()
}
