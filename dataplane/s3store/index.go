package s3store

import (
	"slices"
	"sort"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// pageBlocks is the span of one list of extents, which keeps an insertion cheap.
const pageBlocks = 4096

// object is a segment or a checkpoint, from before it is uploaded until it is deleted.
type object struct {
	ref
	// data holds a segment's slots until it has been uploaded. They never change.
	data []byte
	// live counts the slots that the index points to. Once a segment is closed it only falls.
	live int64
	// readers keep it from being deleted.
	readers int
	// stuck is set once a live block could not be moved out of it.
	stuck bool
}

// spoilt stands for the segment of blocks that are on record as lost.
var spoilt = new(object)

// extent says where a run of blocks is. Its start is within its page.
type extent struct {
	in           *object
	slot         uint32
	start, count uint16
}

func (e extent) end() int64 { return int64(e.start) + int64(e.count) }

// clip returns the part of an extent that lies in a range which it touches.
func (e extent) clip(from, to int64) extent {
	from, to = max(from, int64(e.start)), min(to, e.end())
	return extent{e.in, e.slot + uint32(from) - uint32(e.start), uint16(from), uint16(to - from)}
}

// piece is an extent by its place in the volume.
type piece struct {
	in                 *object
	slot, first, count int64
}

func (e extent) on(page int64) piece {
	return piece{e.in, int64(e.slot), page*pageBlocks + int64(e.start), int64(e.count)}
}

// index is the replica's state: the outcome of all records so far.
type index struct {
	blocks, regionBlocks int64
	generations          []geometry.Generation
	pages                [][]extent
	extents              int
}

func newIndex(size, region int64) *index {
	return &index{
		blocks: size / blockSize, regionBlocks: region / blockSize,
		generations: slices.Repeat([]geometry.Generation{geometry.Blank}, int(geometry.Count(size, region))),
		pages:       make([][]extent, geometry.Count(size/blockSize, pageBlocks)),
	}
}

// apply makes a change whose blocks, if it has any, are in a segment from a slot on.
func (x *index) apply(r record, in *object, slot int64) {
	switch r.kind {
	case kindSeal:
		x.generations[r.first] = geometry.Generation(r.count)
		return
	case kindZero:
		in, slot = nil, 0
	case kindSpoil:
		in, slot = spoilt, 0
	}
	x.set(piece{in, slot, r.first, r.count})
	first, end := geometry.Span(r.first, r.count, x.regionBlocks)
	for region := first; region < end && r.kind != kindMove; region++ {
		if r.kind != kindZero || x.generations[region] != geometry.Blank {
			x.generations[region] = geometry.Dirty
		}
	}
}

// replay applies a segment's records.
func (x *index) replay(records []byte, in *object, slots int64) error {
	if len(records)%recordSize != 0 {
		return unusable("a segment's records are cut short")
	}
	var slot int64
	for b := range slices.Chunk(records, recordSize) {
		r := decodeRecord(b)
		sane := r.kind >= kindWrite && r.kind < kindSeal && r.count > 0 && r.count <= x.blocks-r.first ||
			r.kind == kindSeal && r.first < int64(len(x.generations))
		if !sane || r.kind.hasSlots() && r.count > slots-slot {
			return unusable("a segment holds an impossible record")
		}
		if x.apply(r, in, slot); r.kind.hasSlots() {
			slot += r.count
		}
	}
	if slot != slots {
		return unusable("a segment has slots that no record names")
	}
	return nil
}

// overlap returns the positions of the extents that touch a range of their page.
func overlap(extents []extent, from, to int64) (i, j int) {
	i = sort.Search(len(extents), func(i int) bool { return extents[i].end() > from })
	for j = i; j < len(extents) && int64(extents[j].start) < to; {
		j++
	}
	return i, j
}

// set points some blocks at a segment, or at none.
func (x *index) set(p piece) {
	first, end := geometry.Span(p.first, p.count, pageBlocks)
	for page := first; page < end; page++ {
		base := page * pageBlocks
		from, to := max(p.first-base, 0), min(p.first+p.count-base, pageBlocks)
		x.setInPage(page, extent{p.in, uint32(p.slot + base + from - p.first), uint16(from), uint16(to - from)})
	}
}

func (x *index) setInPage(page int64, e extent) {
	extents, from, to := x.pages[page], int64(e.start), e.end()
	i, j := overlap(extents, from, to)
	for _, old := range extents[i:j] {
		old.in.addLive(-int64(old.clip(from, to).count))
	}
	with := make([]extent, 0, 3)
	if i < j && int64(extents[i].start) < from {
		with = append(with, extents[i].clip(0, from))
	}
	if e.in != nil {
		e.in.addLive(int64(e.count))
		if len(with) == 0 && i > 0 && e.follows(extents[i-1]) {
			i--
			e = extent{e.in, extents[i].slot, extents[i].start, extents[i].count + e.count}
		}
		with = append(with, e)
	}
	if i < j && extents[j-1].end() > to {
		with = append(with, extents[j-1].clip(to, pageBlocks))
	}
	x.extents += len(with) - (j - i)
	if extents = slices.Replace(extents, i, j, with...); 4*len(extents) < cap(extents) {
		extents = append([]extent(nil), extents...)
	}
	x.pages[page] = extents
}

func (e extent) follows(before extent) bool {
	return e.in == before.in && int64(e.start) == before.end() && (e.in == spoilt || e.slot == before.slot+uint32(before.count))
}

func (o *object) addLive(slots int64) {
	if o != spoilt {
		o.live += slots
	}
}

// find returns where the blocks of a range are, in order. It leaves out holes.
func (x *index) find(first, count int64) (pieces []piece) {
	firstPage, endPage := geometry.Span(first, count, pageBlocks)
	for page := firstPage; page < endPage; page++ {
		from := first - page*pageBlocks
		i, j := overlap(x.pages[page], from, from+count)
		for _, e := range x.pages[page][i:j] {
			pieces = append(pieces, e.clip(from, from+count).on(page))
		}
	}
	return pieces
}

// blank reports whether all regions of a range are Blank.
func (x *index) blank(first, count int64) bool {
	from, to := geometry.Span(first, count, x.regionBlocks)
	return !slices.ContainsFunc(x.generations[from:to], func(m geometry.Generation) bool { return m != geometry.Blank })
}
