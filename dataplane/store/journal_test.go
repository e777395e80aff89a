package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

const (
	// pageSpan is the part of a volume that has one page of sums.
	pageSpan = sumsInPage * blockSize
	// The last page of this size is short.
	journalledSize = 70*pageSpan + blockSize
)

// scatter writes the first block of each page of sums, and makes a checkpoint.
func scatter(t *testing.T, d *Disk, pages int64, fill byte) {
	t.Helper()
	for page := range pages {
		must(t, d.Write(page*pageSpan, bytes.Repeat([]byte{fill}, blockSize)))
	}
	checkpoint(t, d)
}

func checkpoint(t *testing.T, d *Disk) {
	t.Helper()
	must(t, errors.Join(d.writeBackAll(), d.checkpointIf(func(wal.Marks) bool { return true })))
}

// journalled returns a replica whose last two checkpoints went to the journal.
func journalled(t *testing.T) (folder string, d *Disk) {
	folder, d = create(t, journalledSize)
	must(t, d.Flush())
	scatter(t, d, 71, 1)
	scatter(t, d, 71, 2)
	if got := inJournal(t, folder); got != 2*71 {
		t.Fatalf("the journal has %d records", got)
	}
	return folder, d
}

func inJournal(t *testing.T, folder string) int {
	f, err := openFile(filepath.Join(folder, "journal"), 0)
	must(t, err)
	records, err := (&journal{Journal: Journal{File: f}}).read()
	must(t, errors.Join(err, f.Close()))
	return len(records)
}

// loseSums does what a power cut may do to a file that has never been synced.
func loseSums(t *testing.T, folder string) {
	edit(t, filepath.Join(folder, "sums"), func(b []byte) []byte { return make([]byte, len(b)) })
}

func wantScattered(t *testing.T, d *Disk, fill byte) {
	t.Helper()
	for offset := int64(0); offset < d.Info().Size; offset += pageSpan {
		got, err := d.Read(offset, blockSize)
		if must(t, err); bytes.Count(got.Bytes, []byte{fill}) != blockSize {
			t.Fatalf("the block at %d differs", offset)
		}
	}
}

func TestOpenRestoresChecksumsFromTheJournal(t *testing.T) {
	folder, d := journalled(t)
	must(t, d.Close())
	loseSums(t, folder)
	if wantScattered(t, open(t, folder), 2); inJournal(t, folder) != 0 {
		t.Error("the journal was not emptied")
	}
}

func TestDamagedBatchIsNotApplied(t *testing.T) {
	folder, d := journalled(t)
	must(t, d.Close())
	edit(t, filepath.Join(folder, "journal"), flip(pageSize+100))
	if got := healthAt(t, open(t, folder), 0); got != geometry.Damaged {
		t.Errorf("the health is %d", got)
	}
}

func TestWhatEmptiesTheJournal(t *testing.T) {
	for name, then := range map[string]func(*testing.T, *Disk){
		"a seal":          func(t *testing.T, d *Disk) { must(t, d.Seal(0, 99)) },
		"a lost block":    func(t *testing.T, d *Disk) { must(t, d.Spoil(0, blockSize)) },
		"a large discard": func(t *testing.T, d *Disk) { must(t, errors.Join(d.Zero(0, pageSpan), d.Flush())) },
		"too many changes": func(t *testing.T, d *Disk) {
			must(t, errors.Join(d.Write(0, make([]byte, (maxRecords+1)*blockSize)), d.Flush()))
		},
		"too many pages": func(t *testing.T, d *Disk) { d.journal.MostPages = 70; scatter(t, d, 1, 3) },
		"no room":        func(t *testing.T, d *Disk) { d.journal.Room = 2 * pageSize; scatter(t, d, 1, 3) },
	} {
		t.Run(name, func(t *testing.T) {
			folder, d := journalled(t)
			if then(t, d); inJournal(t, folder) != 0 {
				t.Error("it still has records")
			}
		})
	}
}

func TestFewPagesAreWrittenInPlace(t *testing.T) {
	folder, d := create(t, journalledSize)
	must(t, d.Flush())
	for range 3 {
		scatter(t, d, int64(standardJournal.FewestPages-1), 1)
	}
	info, err := os.Stat(filepath.Join(folder, "journal"))
	if must(t, err); info.Size() != 0 {
		t.Errorf("the journal takes %d bytes", info.Size())
	}
}

func TestNoCheckpointReliesOnADeletedJournal(t *testing.T) {
	for _, writes := range []int64{1, 71} {
		folder, d := journalled(t)
		must(t, os.Remove(filepath.Join(folder, "journal")))
		if scatter(t, d, writes, 3); wal.Position(d.regions.clean.Load()) != d.log.Load().Marks().End {
			t.Errorf("after %d writes, sums was not synced", writes)
		}
		must(t, d.Close())
		d = open(t, folder)
		scatter(t, d, 71, 4)
		scatter(t, d, 71, 5)
		wantScattered(t, d, 5)
	}
}

// The fixture is a replica of 5 MiB whose sums are all zero. Its journal has two batches, which both
// name the first block, and then one of an earlier run that would spoil it.
func TestVersion1JournalOpens(t *testing.T) {
	wantScattered(t, open(t, unpack(t, "v1-journal")), 2)
}

func FuzzJournal(f *testing.F) {
	const blocks = sumsInPage + 1
	folder, d := create(f, blocks*blockSize)
	must(f, d.Close())
	f.Add(appendRecord(appendRecord(nil, record{blocks - 1, 7}), record{blocks, 7}), []byte{})
	f.Fuzz(func(t *testing.T, records, rest []byte) {
		records = records[:len(records)/recordSize*recordSize]
		batch := make([]byte, batchSize(int64(len(records)/recordSize)))
		encodeBatch(batch, runID{}, records)
		must(t, os.WriteFile(filepath.Join(folder, "journal"), slices.Concat(batch, rest, zeroBlock), 0o600))
		must(t, open(t, folder).Check())
		info, err := os.Stat(filepath.Join(folder, "sums"))
		if must(t, err); info.Size() != blocks*sumSize || inJournal(t, folder) != 0 {
			t.Fatalf("sums has %d bytes, and the journal %d records", info.Size(), inJournal(t, folder))
		}
	})
}
