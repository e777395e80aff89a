package wal

import (
	"fmt"
	"slices"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// Found is a record that was in a log when it was opened.
type Found struct {
	Record
	// Settled is set if a change in place is known to have ended, and to be durable.
	Settled bool
}

// Open reads the log of a replica of so many blocks, and writes nothing. The file must have been synced if the log is to be
// written. The locks are held across I/O. With ErrUnusable it may still return a log, of the batches before the damage.
func Open(f File, id [16]byte, blocks int64, newLock func() sync.Locker) (*Log, []Found, error) {
	h, err := readHeader(f, id)
	if err != nil {
		return nil, nil, err
	}
	l := &Log{file: f, writing: newLock(), syncing: newLock(), header: h, writtenBack: h.tail, head: h.tail}
	pages := buffer.Get(maxBatchPages * pageSize)
	defer pages.Release()
	var found []Found
	for {
		b, err := l.readBatch(pages.Bytes)
		if b != nil && slices.ContainsFunc(b.records, func(r Record) bool { return r.First > blocks-r.Count }) {
			b, err = nil, l.damaged()
		}
		if b == nil {
			l.durable, l.written = l.head, l.head
			l.run++
			return l, found, err
		}
		for _, r := range b.records {
			found = append(found, Found{r, b.start < h.settled})
		}
		for slot, number := range b.eachBlock {
			l.hold(number, place{b, slot})
		}
		l.backlog, l.head = append(l.backlog, b), b.end()
	}
}

func (l *Log) damaged() error {
	return unusable(fmt.Sprintf("it cannot say which blocks were written at its byte %d", Overhead+int64(l.head%l.pages)*pageSize))
}

// readBatch returns the batch at the head, or nil at the end of the log.
func (l *Log) readBatch(room []byte) (*batch, error) {
	durable, left := l.head < l.settled, l.tail+l.pages-l.head
	if left < minBatchPages && !durable {
		return nil, nil
	}
	pages := room[:minBatchPages*pageSize]
	if err := readPages(l.file, pages, l.head, l.pages); err != nil {
		return nil, err
	}
	own, torn := l.survey(pages)
	switch {
	case torn && !durable:
		return nil, nil
	case own.pages < minBatchPages || own.pages > min(maxBatchPages, left) || own.records == 0 || own.records > maxRecords:
		return nil, l.damaged()
	case own.pages > minBatchPages:
		pages = room[:own.pages*pageSize]
		if err := readPages(l.file, pages[minBatchPages*pageSize:], l.head+minBatchPages, l.pages); err != nil {
			return nil, err
		}
		if _, torn = l.survey(pages[minBatchPages*pageSize:]); torn && !durable {
			return nil, nil
		}
	}
	b, ok := decodeBatch(own, pages)
	if !ok {
		return nil, l.damaged()
	}
	return b, nil
}

// survey returns the stamp of the batch at the head, if an intact sector has it, and whether one has another.
func (l *Log) survey(pages []byte) (own stamp, torn bool) {
	for sector := range slices.Chunk(pages, sectorSize) {
		switch s, intact := stampOf(sector); {
		case !intact:
		case s.start == l.head && (s.run == l.run || l.head < l.settled):
			own = s
		default:
			torn = true
		}
	}
	return own, torn
}
