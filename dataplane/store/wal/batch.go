package wal

import (
	"hash/crc32"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	sectorSize = 512
	// sectorBody is the part of a sector that its stamp leaves.
	sectorBody = 496
	pageBody   = pageSize / sectorSize * sectorBody

	recordSize = 16
	sumSize    = 4
	// slotSize is what a block takes of a body.
	slotSize = sumSize + geometry.BlockSize

	// A table fits one page, and a batch a buffer of 256 KiB.
	maxRecords    = pageBody / recordSize
	maxBatchPages = 64
	minBatchPages = 2

	lastPosition Position = 1 << 48
)

// Kind is a record's. The numbers are stored.
type Kind uint32

const (
	// Data has its blocks in the log. Each other kind announces a change that is made in place.
	Data Kind = iota + 1
	// Write announces that blocks are overwritten.
	Write
	// Zero announces that blocks are zeroed.
	Zero
	// Spoil announces that blocks are recorded as lost.
	Spoil
)

// A Record is a change to whole blocks.
type Record struct {
	Kind         Kind
	First, Count int64
}

// A batch is the records that are written together.
type batch struct {
	start   Position
	records []Record
	// blocks counts those of the Data records.
	blocks int
	// slots holds them until the batch has been written.
	slots *buffer.Buffer
}

func pagesFor(records, blocks int) Position {
	return Position(max(geometry.Count(int64(2*records*recordSize+blocks*slotSize), pageBody), minBatchPages))
}

func (b *batch) pages() Position { return pagesFor(len(b.records), b.blocks) }
func (b *batch) end() Position   { return b.start + b.pages() }

// slotAt is where a block is in the body.
func (b *batch) slotAt(slot int) int { return len(b.records)*recordSize + slot*slotSize }

// eachBlock gives the slot and the number of each block that the batch holds.
func (b *batch) eachBlock(yield func(slot int, number int64) bool) {
	slot := 0
	for _, r := range b.records {
		for i := int64(0); r.Kind == Data && i < r.Count; i, slot = i+1, slot+1 {
			if !yield(slot, r.First+i) {
				return
			}
		}
	}
}

// stage takes a block. The buffer grows by doubling, so that a few writes take little memory.
func (b *batch) stage(sum, data []byte) {
	used := b.blocks * slotSize
	if b.slots == nil || used+slotSize > len(b.slots.Bytes) {
		larger := buffer.Get(buffer.Size(used + slotSize))
		if b.slots != nil {
			copy(larger.Bytes, b.slots.Bytes[:used])
		}
		b.slots.Release()
		b.slots = larger
	}
	copy(b.slots.Bytes[used:], sum[:sumSize])
	copy(b.slots.Bytes[used+sumSize:], data[:geometry.BlockSize])
	b.blocks++
}

// encode returns the batch's pages.
func (b *batch) encode(run uint32) *buffer.Buffer {
	pages := buffer.Get(int(b.pages()) * pageSize)
	var room [maxRecords * recordSize]byte
	table := room[:0]
	for _, r := range b.records {
		table = le.AppendUint32(le.AppendUint32(le.AppendUint64(table, uint64(r.First)), uint32(r.Count)), uint32(r.Kind))
	}
	used := b.slotAt(b.blocks)
	clear(pages.Bytes[used/sectorBody*sectorSize:])
	body(pages.Bytes).put(0, table)
	if b.blocks > 0 {
		body(pages.Bytes).put(len(table), b.slots.Bytes[:b.blocks*slotSize])
	}
	body(pages.Bytes).put(int(b.pages())*pageBody-len(table), table)
	stamp{start: b.start, pages: b.pages(), records: len(b.records), run: run}.apply(pages.Bytes)
	return pages
}

// decodeBatch reads either table. It reports false if neither is intact, or if they do not fit the stamp.
func decodeBatch(s stamp, pages []byte) (*batch, bool) {
	table := make([]byte, s.records*recordSize)
	if !body(pages).get(0, table, s.start) && !body(pages).get(int(s.pages)*pageBody-len(table), table, s.start) {
		return nil, false
	}
	b := &batch{start: s.start}
	for entry := range slices.Chunk(table, recordSize) {
		r := Record{First: int64(le.Uint64(entry)), Count: int64(le.Uint32(entry[8:])), Kind: Kind(le.Uint32(entry[12:]))}
		if r.Kind < Data || r.Kind > Spoil || r.First < 0 || r.Count == 0 {
			return nil, false
		}
		if b.records = append(b.records, r); r.Kind == Data {
			b.blocks += int(r.Count)
		}
	}
	return b, b.pages() == s.pages
}

// A stamp says which batch a sector is part of.
type stamp struct {
	start, pages Position
	records      int
	run          uint32
}

func (s stamp) apply(pages []byte) {
	for sector := range slices.Chunk(pages, sectorSize) {
		le.PutUint64(sector[sectorBody:], uint64(s.start)|uint64(s.pages)<<48|uint64(s.records)<<56)
		le.PutUint32(sector[sectorBody+8:], s.run)
		le.PutUint32(sector[sectorSize-4:], crc32.Checksum(sector[:sectorSize-4], castagnoli))
	}
}

// stampOf reports false for a damaged sector.
func stampOf(sector []byte) (stamp, bool) {
	word := le.Uint64(sector[sectorBody:])
	s := stamp{start: Position(word) & (lastPosition - 1), pages: Position(word >> 48 & 0xff), records: int(word >> 56), run: le.Uint32(sector[sectorBody+8:])}
	return s, endsInChecksum(sector[:sectorSize])
}

// body is sectors, addressed without their stamps.
type body []byte

func (b body) put(at int, p []byte) {
	for len(p) > 0 {
		n := copy(b[at/sectorBody*sectorSize:][at%sectorBody:sectorBody], p)
		at, p = at+n, p[n:]
	}
}

// get reports whether every sector that it has read is intact, and of the batch at a position.
func (b body) get(at int, p []byte, batch Position) bool {
	intact := true
	for len(p) > 0 {
		sector := b[at/sectorBody*sectorSize:]
		s, valid := stampOf(sector)
		n := copy(p, sector[at%sectorBody:sectorBody])
		at, p, intact = at+n, p[n:], intact && valid && s.start == batch
	}
	return intact
}
