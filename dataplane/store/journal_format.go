package store

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	pageSize   = 4096
	sumsInPage = pageSize / sumSize

	batchHeaderSize = 12
	recordSize      = 12
	// maxJournal is all of the file that counts. It bounds what a damaged one can make Open allocate.
	maxJournal = 16 << 20
)

// runID tells the batches that count from those that were there before the journal was last emptied.
type runID [8]byte

// A record is a block's entry in sums.
type record struct {
	block int64
	sum   uint32
}

func appendRecord(b []byte, r record) []byte {
	return le.AppendUint32(le.AppendUint64(b, uint64(r.block)), r.sum)
}

// batchSize is in whole pages, so that writing one batch cannot tear another.
func batchSize(records int64) int64 {
	return geometry.Count(batchHeaderSize+records*recordSize+4, pageSize) * pageSize
}

func encodeBatch(into []byte, run runID, records []byte) {
	b := le.AppendUint32(append(into[:0], run[:]...), uint32(len(records)/recordSize))
	b = appendChecksum(append(b, records...))
	clear(into[len(b):])
}

// readBatches returns the records in order, up to the first batch that is torn or of
// another run. It reads no further, so a bad sector in the rest does no harm.
func readBatches(f File, size int64) (records []record, tail int64, err error) {
	var run runID
	for size-tail >= pageSize {
		b := make([]byte, pageSize)
		if err := f.ReadAt(b, tail); err != nil {
			return nil, 0, err
		}
		if tail == 0 {
			run = runID(b)
		}
		count := int64(le.Uint32(b[8:]))
		length, end := batchSize(count), batchHeaderSize+count*recordSize
		if runID(b) != run || length > size-tail {
			break
		}
		b = append(b, make([]byte, length-pageSize)...)
		if err := f.ReadAt(b[pageSize:], tail+pageSize); err != nil {
			return nil, 0, err
		}
		if !endsInChecksum(b[:end+4]) {
			break
		}
		for r := range slices.Chunk(b[batchHeaderSize:end], recordSize) {
			records = append(records, record{block: int64(le.Uint64(r)), sum: le.Uint32(r[8:])})
		}
		tail += length
	}
	return records, tail, nil
}

// openJournal puts what the journal holds into sums, and empties it.
func (d *Disk) openJournal() error {
	d.journal.Journal = d.files.Journal
	records, err := d.journal.read()
	if err == nil && d.journal.tail > 0 {
		if err = d.restoreSums(records); err == nil {
			err = d.settleSums()
		}
	}
	if err != nil {
		return fmt.Errorf("cannot restore checksums from the journal: %w. If the disk cannot be mended, "+
			"the replica opens without that file, but its latest writes may then count as damaged", err)
	}
	return nil
}

func (j *journal) read() (records []record, err error) {
	if j.File == nil {
		return nil, nil
	}
	size, err := j.File.Size()
	if err != nil || size == 0 {
		return nil, err
	}
	// A killed process may have emptied it in the page cache alone.
	if err := j.File.Sync(); err != nil {
		return nil, err
	}
	records, j.tail, err = readBatches(j.File, min(size, maxJournal))
	return records, err
}

// inOrder sorts the records of a replica of so many blocks by block, and otherwise leaves them as they were written.
func inOrder(records []record, blocks int64) []record {
	records = slices.DeleteFunc(records, func(r record) bool { return r.block < 0 || r.block >= blocks })
	slices.SortStableFunc(records, func(a, b record) int { return cmp.Compare(a.block, b.block) })
	return records
}

// restoreSums writes each page once, and in order. A block's last record counts.
func (d *Disk) restoreSums(records []record) error {
	blocks := d.meta.size / blockSize
	records = inOrder(records, blocks)
	room := make([]byte, pageSize)
	for len(records) > 0 {
		first := records[0].block / sumsInPage * sumsInPage
		page := room[:min(blocks-first, sumsInPage)*sumSize]
		if err := d.files.Sums.ReadAt(page, first*sumSize); err != nil {
			return err
		}
		for ; len(records) > 0 && records[0].block < first+sumsInPage; records = records[1:] {
			le.PutUint32(page[(records[0].block-first)*sumSize:], records[0].sum)
		}
		if err := d.files.Sums.WriteAt(page, first*sumSize); err != nil {
			return err
		}
	}
	return nil
}
