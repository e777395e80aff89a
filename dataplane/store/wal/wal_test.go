package wal

import (
	"bytes"
	"errors"
	"hash/crc32"
	"slices"
	"sync"
	"syscall"
	"testing"
)

// memoryFile has whatever was written to it.
type memoryFile struct{ bytes []byte }

func (f *memoryFile) ReadAt(p []byte, offset int64) error {
	copy(p, f.bytes[offset:][:len(p)])
	return nil
}

func (f *memoryFile) WriteAt(p []byte, offset int64) error {
	f.bytes = append(f.bytes, make([]byte, max(int(offset)+len(p)-len(f.bytes), 0))...)
	copy(f.bytes[offset:], p)
	return nil
}

func (f *memoryFile) Sync() error          { return nil }
func (f *memoryFile) Size() (int64, error) { return int64(len(f.bytes)), nil }

const blocks = 100

func newMutex() sync.Locker { return new(sync.Mutex) }

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func blank(t testing.TB) *memoryFile {
	f := new(memoryFile)
	must(t, Format(f, [16]byte{1}, MinSize))
	return f
}

// reopen returns a log that takes records, and the first block of each record that it had.
func reopen(t testing.TB, f *memoryFile) (l *Log, firsts []int64) {
	t.Helper()
	l, found, err := Open(f, [16]byte{1}, blocks, newMutex)
	must(t, err)
	must(t, l.Checkpoint(l.Marks()))
	for _, r := range found {
		firsts = append(firsts, r.First)
	}
	return l, firsts
}

func commit(t testing.TB, l *Log, block int64) {
	t.Helper()
	_, err := l.Append(Record{Kind: Data, First: block, Count: 1}, []byte("sum."), bytes.Repeat([]byte{byte(block)}, pageSize))
	must(t, err, l.Flush())
}

func TestWhatACrashLeftBeyondTheEndNeverCounts(t *testing.T) {
	f := blank(t)
	l, _ := reopen(t, f)
	commit(t, l, 1)
	before := slices.Clone(f.bytes)
	commit(t, l, 2)
	commit(t, l, 3)
	// One sector of the second never reached the disk.
	torn := Overhead + 4*pageSize
	copy(f.bytes[torn:][:sectorSize], before[torn:])
	l, found := reopen(t, f)
	if !slices.Equal(found, []int64{1}) {
		t.Errorf("after the crash it has %v", found)
	}
	// This ends where the third starts.
	commit(t, l, 4)
	if _, found = reopen(t, f); !slices.Equal(found, []int64{1, 4}) {
		t.Errorf("after another it has %v", found)
	}
}

func TestAFullLogTakesMoreOnlyAfterACheckpoint(t *testing.T) {
	f := blank(t)
	l, _ := reopen(t, f)
	for block := range int64(MinSize / pageSize / 2) {
		commit(t, l, block)
	}
	oldest, err := l.Oldest()
	must(t, err)
	l.WrittenBack(oldest)
	if _, err := l.Append(Record{Kind: Zero, Count: 1}, nil, nil); !errors.Is(err, ErrFull) {
		t.Errorf("before the checkpoint: %v", err)
	}
	must(t, l.Checkpoint(l.Marks()))
	commit(t, l, 50)
	if _, found := reopen(t, f); !slices.Equal(found, []int64{50}) {
		t.Errorf("it has %v", found)
	}
}

func FuzzOpen(f *testing.F) {
	sound := blank(f)
	l, _ := reopen(f, sound)
	commit(f, l, 1)
	f.Add(uint16(Overhead+pageSize), sound.bytes[Overhead+pageSize:][:sectorSize])
	f.Add(uint16(0), sound.bytes[:headerSize])
	f.Fuzz(func(t *testing.T, at uint16, change []byte) {
		file := &memoryFile{slices.Clone(sound.bytes)}
		copy(file.bytes[at:], change)
		// The checksums are made right, or little would get past them.
		seal := func(b []byte) { le.PutUint32(b[len(b)-4:], crc32.Checksum(b[:len(b)-4], castagnoli)) }
		seal(file.bytes[:headerSize])
		for sector := range slices.Chunk(file.bytes[Overhead:], sectorSize) {
			seal(sector)
		}
		l, _, err := Open(file, [16]byte{1}, blocks, newMutex)
		if err != nil && !errors.Is(err, ErrUnusable) {
			t.Fatal(err)
		}
		if l != nil {
			_, readErr := l.Read(0, blocks)
			_, oldestErr := l.Oldest()
			must(t, readErr, oldestErr)
		}
	})
}

// badSectors cannot read a range.
type badSectors struct {
	*memoryFile
	from, to int64
}

func (f *badSectors) ReadAt(p []byte, offset int64) error {
	if offset < f.to && f.from < offset+int64(len(p)) {
		return syscall.EIO
	}
	return f.memoryFile.ReadAt(p, offset)
}

func TestAnUnreadablePageCostsAtMostItsBlockAndAnUnreadableDiskNothing(t *testing.T) {
	f := blank(t)
	l, _ := reopen(t, f)
	commit(t, l, 1)
	commit(t, l, 2)
	for page, want := range []int64{0, 0, 0, 1, 1, 2, 2, 0, 0} {
		bad := &badSectors{f, int64(page) * pageSize, int64(page)*pageSize + 1}
		l, _, err := Open(bad, [16]byte{1}, blocks, newMutex)
		must(t, err)
		oldest, err := l.Oldest()
		if must(t, err); len(oldest.List) != 2 || slices.ContainsFunc(oldest.List, func(b Block) bool { return b.Damaged != (b.Number == want) }) {
			t.Errorf("with page %d bad, it has %+v", page, oldest.List)
		}
		bad.from, bad.to = 0, int64(len(f.bytes))
		if _, err := l.Oldest(); !errors.Is(err, syscall.EIO) {
			t.Errorf("with every page bad: %v", err)
		}
	}
}

// eagerHeader is a disk that makes a header durable at once, and all else only at a sync.
type eagerHeader struct {
	*memoryFile
	durable []byte
	// crashes has what a power cut would leave after each write of a header.
	crashes []*memoryFile
}

func (f *eagerHeader) Sync() error {
	f.durable = slices.Clone(f.bytes)
	return nil
}

func (f *eagerHeader) WriteAt(p []byte, offset int64) error {
	if offset == 0 {
		f.crashes = append(f.crashes, &memoryFile{slices.Concat(p, f.durable[len(p):])})
	}
	return f.memoryFile.WriteAt(p, offset)
}

func TestABlockThatWriteBackSkipsIsFreedOnlyOnceItsSuccessorIsDurable(t *testing.T) {
	f := &eagerHeader{memoryFile: blank(t)}
	must(t, f.Sync())
	l, _, err := Open(f, [16]byte{1}, blocks, newMutex)
	must(t, err, l.Checkpoint(l.Marks()))
	commit(t, l, 1)
	_, err = l.Append(Record{Kind: Data, First: 1, Count: 1}, []byte("sum."), make([]byte, pageSize))
	oldest, oldestErr := l.Oldest()
	must(t, err, oldestErr)
	l.WrittenBack(oldest)
	must(t, l.Checkpoint(l.Marks()))
	if _, found := reopen(t, f.crashes[1]); len(oldest.List) > 0 || !slices.Contains(found, 1) {
		t.Errorf("%d blocks were written back, and a crash leaves %v", len(oldest.List), found)
	}
}
