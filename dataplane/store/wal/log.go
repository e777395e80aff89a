package wal

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// ErrFull means that a record has no room until a checkpoint.
var ErrFull = errors.New("the write-ahead log is full")

var errCutShort = errors.New("a write of the log was cut short")

// File is a log's. All I/O to it is in whole, aligned pages, and is whole or fails.
type File interface {
	ReadAt(p []byte, offset int64) error
	WriteAt(p []byte, offset int64) error
	Sync() error
	Size() (int64, error)
}

// Log is safe for concurrent use, except where a method says otherwise. Its positions keep this order:
//
//	tail ≤ writtenBack ≤ durable ≤ written ≤ head
type Log struct {
	file File
	// writing is held to write a batch. syncing is held for a sync, since the kernel reports a failed one only once.
	writing, syncing sync.Locker
	// broken is the first write or sync that failed. Nothing is promised after it.
	broken atomic.Pointer[error]
	// held is the size of index, so that most reads need no lock.
	held atomic.Int64

	// mu is never held across I/O.
	mu sync.Mutex
	// header is what is durable, but for its run, which is this process's.
	header
	writtenBack, durable, written Position
	// head is where the next batch goes, or where open is.
	head Position
	// open takes records until it is written.
	open *batch
	// backlog is the batches from writtenBack on, open included.
	backlog []*batch
	// index has the latest place of each block that is not yet written back.
	index map[int64]place
	// relied is the end of the last batch for whose sake an older version of a block was not written back.
	relied Position
}

type place struct {
	batch *batch
	slot  int
}

// Append adds a record, and returns the position to which Sync must go for it. Only a Data record has
// blocks and their checksums, of which it keeps a copy. It may write, and never syncs.
// The first call must follow a Checkpoint, which stores the run.
func (l *Log) Append(r Record, sums, data []byte) (Position, error) {
	return l.add(func() (Position, bool, error) { return l.stage(r, sums, data) })
}

// Relog appends a block from Oldest again, unless a later one has replaced it. The caller then need not
// write it to the image. It returns the position to which write-back must go for it.
func (l *Log) Relog(b Block, sum, data []byte) (Position, error) {
	return l.add(func() (at Position, crowded bool, err error) {
		if l.index[b.Number] == b.place {
			if at, crowded, err = l.stage(Record{Kind: Data, First: b.Number, Count: 1}, sum, data); crowded || err != nil {
				return at, crowded, err
			}
		}
		at = l.index[b.Number].batch.start
		l.relied = max(l.relied, at+1)
		return at, false, nil
	})
}

// add calls stage under the lock, until the open batch is not crowded.
func (l *Log) add(stage func() (at Position, crowded bool, err error)) (Position, error) {
	for {
		if err := l.Err(); err != nil {
			return 0, err
		}
		at, crowded, err := func() (Position, bool, error) {
			l.mu.Lock()
			defer l.mu.Unlock()
			return stage()
		}()
		if !crowded {
			return at + 1, err
		}
		if err := l.write(at + 1); err != nil {
			return 0, err
		}
	}
}

// stage adds a record to the open batch, unless that is crowded. It returns the batch's position.
func (l *Log) stage(r Record, sums, data []byte) (at Position, crowded bool, err error) {
	records, blocks := 1, len(data)/geometry.BlockSize
	if l.open != nil {
		records, blocks = records+len(l.open.records), blocks+l.open.blocks
		if records > maxRecords || pagesFor(records, blocks) > min(maxBatchPages, l.pages/4) {
			return l.head, true, nil
		}
	}
	if l.head+pagesFor(records, blocks) > l.tail+l.pages {
		return 0, false, ErrFull
	}
	if l.open == nil {
		l.open = &batch{start: l.head}
		l.backlog = append(l.backlog, l.open)
	}
	l.open.records = append(l.open.records, r)
	for i := range len(data) / geometry.BlockSize {
		l.hold(r.First+int64(i), place{l.open, l.open.blocks})
		l.open.stage(sums[i*sumSize:], data[i*geometry.BlockSize:])
	}
	return l.head, false, nil
}

func (l *Log) hold(block int64, p place) {
	if l.index == nil {
		l.index = map[int64]place{}
	}
	l.index[block] = p
	l.held.Store(int64(len(l.index)))
}

// write closes the open batch, if it starts before a position, and writes it.
func (l *Log) write(before Position) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	if err := l.Err(); err != nil {
		return err
	}
	l.mu.Lock()
	b, run, ring := l.open, l.run, l.pages
	if b == nil || b.start >= before {
		l.mu.Unlock()
		return nil
	}
	l.open, l.head = nil, b.end()
	l.mu.Unlock()

	// Whatever ends this early, a panic too, leaves a gap that no later batch may follow.
	err := errCutShort
	defer func() { l.fail(err) }()
	pages := b.encode(run)
	defer pages.Release()
	if err = transfer(l.file.WriteAt, pages.Bytes, b.start, ring); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	b.slots.Release()
	b.slots, l.written = nil, b.end()
	return nil
}

// Sync returns once the records before a position are durable. Calls that wait together share a write and a sync.
func (l *Log) Sync(upTo Position) error {
	if l.Marks().Durable < upTo {
		l.syncing.Lock()
		defer l.syncing.Unlock()
		if l.Marks().Durable < upTo {
			return l.sync()
		}
	}
	return l.Err()
}

// Flush makes every record durable. It syncs even if they are, so that a disk that has stopped completes none.
func (l *Log) Flush() error {
	if m := l.Marks(); m.Durable < m.End {
		return l.Sync(m.End)
	}
	l.syncing.Lock()
	defer l.syncing.Unlock()
	return l.sync()
}

func (l *Log) sync() error {
	if err := l.write(lastPosition); err != nil {
		return err
	}
	l.mu.Lock()
	written := l.written
	l.mu.Unlock()
	if err := l.file.Sync(); err != nil {
		l.fail(err)
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.durable = written
	return nil
}

// Marks are a log's positions at one moment.
type Marks struct {
	// Tail and Settled are those of the last checkpoint.
	Tail, Settled Position
	// The records before WrittenBack are in the image, and those before Durable outlive a power cut.
	WrittenBack, Durable Position
	// End is past every record.
	End Position
	// Ring is the most that End can be past Tail.
	Ring Position
	// Staging is set if some record is only in memory.
	Staging bool

	relied Position
}

// Marks does not block.
func (l *Log) Marks() Marks {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := Marks{Tail: l.tail, Settled: l.settled, WrittenBack: l.writtenBack, Durable: l.durable, End: l.head, Ring: l.pages, relied: l.relied}
	if m.Staging = l.open != nil; m.Staging {
		m.End++
	}
	return m
}

// Size is the ring's, in bytes.
func (m Marks) Size() int64 { return int64(m.Ring) * pageSize }

// Checkpoint frees what had been written back, and settles what had been durable, at some marks. The caller has
// since let the changes in place end, and made the image durable. It flushes the log too. Calls must take turns.
func (l *Log) Checkpoint(m Marks) error {
	if err := l.Sync(m.relied); err != nil {
		return err
	}
	return l.store(func(h *header) { h.tail, h.settled = m.WrittenBack, m.Durable })
}

// Grow gives a larger ring to a log that is empty and has had a Checkpoint. Only Read and Holds may run beside it.
func (l *Log) Grow(size int64) error {
	m := l.Marks()
	if size <= m.Size() || m.Tail != m.End {
		return nil
	}
	if err := writeUnused(l.file, Overhead+m.Size(), Overhead+size); err != nil {
		return err
	}
	if err := l.Flush(); err != nil {
		return err
	}
	return l.store(func(h *header) { h.pages = Position(size / pageSize) })
}

// store changes the header durably, and only then in memory.
func (l *Log) store(change func(*header)) error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	if err := l.Err(); err != nil {
		return err
	}
	l.mu.Lock()
	h := l.header
	l.mu.Unlock()
	change(&h)
	if err := h.write(l.file); err != nil {
		l.fail(err)
		return err
	}
	if err := l.sync(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.header = h
	return nil
}

// Check fails if the file has been deleted or truncated. Either syncs without complaint.
func (l *Log) Check() error {
	size, err := l.file.Size()
	if err == nil && size < Overhead+l.Marks().Size() {
		return unusable("it is truncated")
	}
	return err
}

func (l *Log) fail(err error) {
	if err != nil {
		l.broken.CompareAndSwap(nil, new(err))
	}
}

// Err is the first write or sync that failed.
func (l *Log) Err() error {
	if err := l.broken.Load(); err != nil {
		return *err
	}
	return nil
}
