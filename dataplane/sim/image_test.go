package sim

import (
	"bytes"
	"hash/crc32"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// image is a replica's files. What it says of them follows the documented formats, and uses none of the store's code.
type image struct {
	id                             store.ID
	meta, sums, data, journal, log *file
	points                         folder
	limits                         store.JournalLimits
	logLimits                      store.LogLimits
	// marked has the blocks that the store has ever marked as torn.
	marked map[int64]bool
}

// A volume here has one page of checksums. So one disk always writes it in place, and the other only when it must.
var journalLimits = []store.JournalLimits{{}, {FewestPages: 1, MostPages: 1, Room: 4 * blockSize}}

// Requests have up to five blocks, so some are logged and some made in place. Each log goes round many times.
var logLimits = []store.LogLimits{
	{LeastSize: wal.MinSize, MostSize: wal.MinSize, LargestWrite: blockSize},
	{LeastSize: 25 * blockSize, MostSize: 25 * blockSize, LargestWrite: 3 * blockSize},
}

func newImage(c *clock) *image {
	im := &image{
		meta: new(file), sums: new(file), data: &file{sparse: true}, journal: new(file), log: new(file), points: newFolder(),
		limits: journalLimits[c.rand.IntN(len(journalLimits))], logLimits: logLimits[c.rand.IntN(len(logLimits))], marked: map[int64]bool{},
	}
	le.PutUint64(im.id[:], c.rand.Uint64())
	return im
}

// forgetLog makes a blank replica one of the format before the log.
func (im *image) forgetLog() {
	im.log = new(file)
	for _, meta := range [][]byte{im.meta.current, im.meta.durable} {
		meta[8] = 2
		le.PutUint32(meta[40:], crc32.Checksum(meta[:40], castagnoli))
	}
}

func (im *image) files() []*file { return []*file{im.meta, im.sums, im.data, im.journal, im.log} }

func (im *image) clone() *image {
	c := *im
	c.meta, c.sums, c.data, c.journal, c.log = im.meta.clone(), im.sums.clone(), im.data.clone(), im.journal.clone(), im.log.clone()
	c.points, c.marked = newFolder(), map[int64]bool{}
	for i, f := range im.points.files() {
		name, f := im.points.names()[i], f.clone()
		if im.points.current[name] != nil {
			c.points.current[name] = f
		}
		if im.points.durable[name] != nil {
			c.points.durable[name] = f
		}
	}
	return &c
}

// cutPower loses and tears what was not synced: each sector is left at any of its versions.
func (im *image) cutPower(c *clock) {
	im.points.cutPower(c)
	for _, f := range append(im.files(), im.points.files()...) {
		// A batch of the log counts only if it is whole, so some cuts must lose very little.
		odds := []int{0, 16, 32, 48, 62, 64}[c.rand.IntN(6)]
		f.settle(f.versions, func() bool { return c.rand.IntN(64) < odds })
		f.dropCache()
		if f.syncedSize < len(f.current) && c.oneIn(2) {
			f.current, f.durable = f.current[:f.syncedSize], f.durable[:f.syncedSize]
		}
		f.syncedSize = len(f.current)
	}
}

func (im *image) open(p *process, d *disk) store.Files {
	for _, f := range im.files() {
		f.dropCache()
	}
	meta := &handle{file: im.meta, process: p, disk: d}
	return store.Files{
		Meta: meta, Sums: &handle{file: im.sums, process: p, disk: d, written: im.noteMark}, Data: meta.beside(im.data),
		Journal: store.Journal{File: meta.beside(im.journal), JournalLimits: im.limits}, SnapshotPoints: folderHandle{&im.points, meta},
		OpenLog: func(bool) (store.File, error) { return meta.beside(im.log), nil }, Log: im.logLimits,
	}
}

func (im *image) noteMark(entries []byte, offset int64) {
	const tornMark = 0x4e524f54
	if b := offset / 4; len(entries) == 4 && le.Uint32(entries) == sumOf(im.data.current[b*blockSize:][:blockSize])^tornMark {
		im.marked[b] = true
	}
}

// size is the lower of the two that the image has stored.
func (im *image) size() int64 {
	return int64(min(le.Uint64(im.meta.durable[4104:]), le.Uint64(im.meta.durable[8200:])))
}

// A platter is the blocks and their checksums, as the least that a power cut leaves.
type platter struct{ data, sums []byte }

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	zeroSum    = crc32.Checksum(make([]byte, blockSize), castagnoli)
)

func sumOf(block []byte) uint32 { return crc32.Checksum(block, castagnoli) ^ zeroSum }

func (p platter) block(b int64) []byte { return p.data[b*blockSize:][:blockSize] }
func (p platter) sum(b int64) uint32   { return le.Uint32(p.sums[4*b:]) }

// goodBlock is nil if the checksum is wrong.
func (p platter) goodBlock(b int64) []byte {
	if sumOf(p.block(b)) != p.sum(b) {
		return nil
	}
	return p.block(b)
}

// platter reads a replica that has yet to grow as if it had.
func (im *image) platter(size int64) platter {
	p := platter{make([]byte, size), make([]byte, size/blockSize*4)}
	copy(p.data, im.data.durable)
	copy(p.sums, im.sums.durable)
	p.applyJournal(im.journal.durable)
	if im.meta.durable[8] >= 3 {
		p.applyLog(im.log.durable)
	}
	return p
}

func (p platter) applyJournal(journal []byte) {
	for batch := range slices.Chunk(journal, blockSize) {
		end := 12 + 12*int(le.Uint32(batch[8:]))
		if le.Uint64(batch) != le.Uint64(journal) || le.Uint32(batch[end:]) != crc32.Checksum(batch[:end], castagnoli) {
			break
		}
		for record := range slices.Chunk(batch[12:end], 12) {
			copy(p.sums[4*le.Uint64(record):], record[8:])
		}
	}
}

func (p platter) applyLog(log []byte) {
	header, ring := log, log[2*blockSize:]
	for _, at := range []int{28, 48, 40} {
		if own, other := le.Uint32(header[at:]), le.Uint32(log[blockSize+at:]); own != other {
			if other > own {
				header = log[blockSize:]
			}
			break
		}
	}
	pages, position, settled := le.Uint64(header[32:]), le.Uint64(header[40:]), le.Uint64(header[48:])
	for {
		stamp := ring[position%pages*blockSize+496:][:12]
		if le.Uint64(stamp)<<16>>16 != position || position >= settled && !bytes.Equal(stamp[8:], header[28:32]) {
			return
		}
		var body []byte
		for end := position + uint64(stamp[6]); position < end; position++ {
			for sector := range slices.Chunk(ring[position%pages*blockSize:][:blockSize], sectorSize) {
				if !bytes.Equal(sector[496:508], stamp) {
					return
				}
				body = append(body, sector[:496]...)
			}
		}
		table, blocks := body[:16*int(stamp[7])], body[16*int(stamp[7]):]
		for record := range slices.Chunk(table, 16) {
			for i := uint64(0); record[12] == 1 && i < uint64(le.Uint32(record[8:])); i, blocks = i+1, blocks[4+blockSize:] {
				copy(p.sums[4*(le.Uint64(record)+i):], blocks[:4])
				copy(p.block(int64(le.Uint64(record)+i)), blocks[4:])
			}
		}
	}
}
