package wal

import (
	"cmp"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// MaxStep is the most pages that Oldest reads.
const MaxStep = 2 * maxBatchPages

// Blocks are some of those that a log holds, in order of number.
type Blocks struct {
	List []Block
	// data has their bytes, one after another.
	data *buffer.Buffer
	// batches counts those that Oldest took them from.
	batches int
}

// A Block is the latest that the log has of its number.
type Block struct {
	Number int64
	Sum    [sumSize]byte
	// Damaged is set if a sector of it is. Its bytes are then whatever was there, and so is its checksum if SumDamaged is set.
	Damaged, SumDamaged bool

	place
}

// Bytes returns those of a run of the list. They are aligned for direct I/O.
func (b Blocks) Bytes(from, to int) []byte {
	return b.data.Bytes[from*geometry.BlockSize : to*geometry.BlockSize]
}

// Release gives their memory back.
func (b Blocks) Release() { b.data.Release() }

// take fills in a block from some of its batch's pages, the first of which has a number within the batch.
func (b Blocks) take(i int, pages []byte, page int) {
	block := &b.List[i]
	at, start := block.batch.slotAt(block.slot)-page*pageBody, block.batch.start
	sumIntact, dataIntact := body(pages).get(at, block.Sum[:], start), body(pages).get(at+sumSize, b.Bytes(i, i+1), start)
	block.Damaged, block.SumDamaged = !sumIntact || !dataIntact, !sumIntact
}

// Holds reports whether the log has a block of a range that the image may lack. It does not block.
func (l *Log) Holds(first, end int64) bool {
	if l.held.Load() == 0 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// A discard can be far longer than the index.
	if end-first > int64(len(l.index)) {
		for number := range l.index {
			if first <= number && number < end {
				return true
			}
		}
		return false
	}
	for number := first; number < end; number++ {
		if _, ok := l.index[number]; ok {
			return true
		}
	}
	return false
}

// Read returns the blocks of a range that the image may lack. All the others are in the image by the time that it returns.
func (l *Log) Read(first, end int64) (Blocks, error) {
	if l.held.Load() == 0 {
		return Blocks{}, nil
	}
	found, stored, ring := l.find(first, end)
	for _, i := range stored {
		b := found.List[i]
		page, last := geometry.Span(int64(b.batch.slotAt(b.slot)), slotSize, pageBody)
		pages := buffer.Get(int(last-page) * pageSize)
		err := readPages(l.file, pages.Bytes, b.batch.start+Position(page), ring)
		if err == nil {
			found.take(i, pages.Bytes, int(page))
		}
		if pages.Release(); err != nil {
			found.Release()
			return Blocks{}, err
		}
		if found.List[i].Damaged && b.batch.start < l.Marks().Tail {
			// Its pages have been used again meanwhile.
			found.Release()
			return l.Read(first, end)
		}
	}
	return found, nil
}

// find fills in the blocks that are in memory, and lists those that are not.
func (l *Log) find(first, end int64) (found Blocks, stored []int, ring Position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for number := first; number < end; number++ {
		if p, ok := l.index[number]; ok {
			found.List = append(found.List, Block{Number: number, place: p})
		}
	}
	if len(found.List) > 0 {
		found.data = buffer.Get(len(found.List) * geometry.BlockSize)
	}
	for i, b := range found.List {
		if b.batch.slots == nil {
			stored = append(stored, i)
			continue
		}
		slot := b.batch.slots.Bytes[b.slot*slotSize:]
		found.List[i].Sum = [sumSize]byte(slot)
		copy(found.Bytes(i, i+1), slot[sumSize:])
	}
	return found, stored, l.pages
}

// Oldest returns what the oldest durable batches hold and no later one replaces. The caller writes that
// to the image, and then calls WrittenBack. Callers must take turns.
func (l *Log) Oldest() (Blocks, error) {
	found, from, to, ring := l.choose()
	if len(found.List) == 0 {
		return found, nil
	}
	pages := buffer.Get(int(to-from) * pageSize)
	defer pages.Release()
	if err := readPages(l.file, pages.Bytes, from, ring); err != nil {
		return Blocks{}, err
	}
	slices.SortFunc(found.List, func(a, b Block) int { return cmp.Compare(a.Number, b.Number) })
	found.data = buffer.Get(len(found.List) * geometry.BlockSize)
	for i, b := range found.List {
		found.take(i, pages.Bytes[(b.batch.start-from)*pageSize:], 0)
	}
	return found, nil
}

func (l *Log) choose() (found Blocks, from, to, ring Position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	from, to = l.writtenBack, l.writtenBack
	for _, b := range l.backlog {
		if b.start >= l.durable || b.end() > from+MaxStep {
			break
		}
		for slot, number := range b.eachBlock {
			if latest := l.index[number]; latest == (place{b, slot}) {
				found.List = append(found.List, Block{Number: number, place: latest})
			} else {
				l.relied = max(l.relied, latest.batch.start+1)
			}
		}
		found.batches, to = found.batches+1, b.end()
	}
	return found, from, to, l.pages
}

// WrittenBack records that what Oldest returned is in the image, though perhaps not durably.
func (l *Log) WrittenBack(oldest Blocks) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range oldest.List {
		if l.index[b.Number] == b.place {
			delete(l.index, b.Number)
		}
	}
	l.held.Store(int64(len(l.index)))
	if oldest.batches > 0 {
		l.writtenBack = l.backlog[oldest.batches-1].end()
	}
	if l.backlog = slices.Delete(l.backlog, 0, oldest.batches); len(l.backlog) == 0 {
		l.backlog, l.index = nil, nil
	}
}
