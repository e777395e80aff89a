package s3store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

const (
	magic   = "SLUICES3"
	version = 2

	blockSize  = geometry.BlockSize
	slotSize   = blockSize + 4
	recordSize = 16
	refSize    = 32
	// headSize is the part of a head that every version has.
	headSize = 120
	// stampSize is the start of a head, which tells it from every other.
	stampSize = 64

	// These bound what a damaged object can make an opener allocate.
	maxRegions    = 1 << 20
	maxObjectSize = 5 << 30

	flagDraft    = 1
	flagUnusable = 2
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
	zeroBlock  = make([]byte, blockSize)
)

// errLater is not store.ErrUnusable: the replica may be sound, and in use by a later release.
var errLater = errors.New("a later release has written the replica")

func unusable(format string, args ...any) error {
	return fmt.Errorf("%w: %s", store.ErrUnusable, fmt.Sprintf(format, args...))
}

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

func sumOf(block int64, data []byte) uint32 {
	return crc32.Update(checksum(le.AppendUint64(nil, uint64(block))), castagnoli, data)
}

func isGood(block int64, slot []byte) bool {
	return sumOf(block, slot[:blockSize]) == le.Uint32(slot[blockSize:])
}

// name is that of a segment or a checkpoint. Incarnations start at one.
type name struct{ incarnation, number uint64 }

func (n name) String() string { return fmt.Sprintf("%016x-%016x", n.incarnation, n.number) }

func parseName(text string) (n name, ok bool) {
	_, err := fmt.Sscanf(strings.Replace(text, "-", " ", 1), "%x %x", &n.incarnation, &n.number)
	return n, err == nil && n.String() == text
}

// ref describes an object.
type ref struct {
	name
	size, slots int64
	sum         uint32
}

func (r ref) appendTo(b []byte) []byte {
	b = le.AppendUint64(le.AppendUint64(b, r.incarnation), r.number)
	return le.AppendUint32(le.AppendUint32(le.AppendUint64(b, uint64(r.size)), uint32(r.slots)), r.sum)
}

func decodeRef(b []byte) ref {
	return ref{name{le.Uint64(b), le.Uint64(b[8:])}, int64(le.Uint64(b[16:])), int64(le.Uint32(b[24:])), le.Uint32(b[28:])}
}

func (r ref) sane() bool {
	return r.incarnation > 0 && r.size > r.slots*slotSize && r.size <= maxObjectSize
}

type kind uint32

const (
	kindWrite kind = iota + 1
	kindMove
	kindZero
	kindSpoil
	kindSeal
)

func (k kind) hasSlots() bool { return k == kindWrite || k == kindMove }

// record is one change. For a seal, first is the region and count is the generation.
type record struct {
	kind         kind
	first, count int64
}

func (r record) appendTo(b []byte) []byte {
	return le.AppendUint64(le.AppendUint32(le.AppendUint32(b, uint32(r.kind)), uint32(r.first)), uint64(r.count))
}

func decodeRecord(b []byte) record {
	return record{kind(le.Uint32(b)), int64(le.Uint32(b[4:])), int64(le.Uint64(b[8:]))}
}

// head is the one object that is ever replaced.
type head struct {
	store.Info
	flags                       uint32
	incarnation, nonce, commits uint64
	checkpoint                  ref
	log                         []ref
	// memory has no epochs.
	memory store.Memory
	// slots and records are the open segment.
	slots, records []byte
}

func (h head) remembered() store.Memory {
	m := h.memory
	m.Epoch = h.Epoch
	return m
}

func (h head) stamp() []byte {
	b := le.AppendUint32(le.AppendUint32([]byte(magic), version), h.flags)
	b = append(b, h.ID[:]...)
	for _, n := range [...]uint64{h.incarnation, h.nonce, h.commits, h.Epoch} {
		b = le.AppendUint64(b, n)
	}
	return b
}

func (h head) encode() []byte {
	b := slices.Grow(h.stamp(), headSize+len(h.log)*refSize+len(h.slots)+len(h.records))
	b = h.checkpoint.appendTo(le.AppendUint64(le.AppendUint64(b, uint64(h.Size)), uint64(h.Region)))
	b = le.AppendUint32(le.AppendUint32(b, uint32(len(h.log))), uint32(len(h.slots)/slotSize))
	memory := h.memory.Encode()
	b = append(le.AppendUint32(b, uint32(len(memory))), memory...)
	for _, r := range h.log {
		b = r.appendTo(b)
	}
	sum := crc32.Update(checksum(b), castagnoli, h.records)
	return le.AppendUint32(append(append(b, h.slots...), h.records...), sum)
}

func decodeHead(b []byte) (head, error) {
	switch {
	case len(b) < 12 || string(b[:8]) != magic:
		return head{}, unusable("the head does not start with Sluice's magic number")
	case le.Uint32(b[8:]) > version:
		return head{}, fmt.Errorf("%w: its head has format version %d, and this release reads up to %d; upgrade Sluice", errLater, le.Uint32(b[8:]), version)
	case len(b) < headSize+4:
		return head{}, unusable("the head is truncated")
	}
	logAt := int64(headSize)
	if le.Uint32(b[8:]) > 1 {
		logAt += 4 + int64(le.Uint32(b[headSize:]))
	}
	slotsAt := logAt + int64(le.Uint32(b[112:]))*refSize
	recordsAt, sumAt := slotsAt+int64(le.Uint32(b[116:]))*slotSize, int64(len(b)-4)
	if recordsAt > sumAt || crc32.Update(checksum(b[:slotsAt]), castagnoli, b[recordsAt:sumAt]) != le.Uint32(b[sumAt:]) {
		return head{}, unusable("the head fails its checksum")
	}
	h := head{
		Info:  store.Info{ID: store.ID(b[16:32]), Epoch: le.Uint64(b[56:]), Size: int64(le.Uint64(b[64:])), Region: int64(le.Uint64(b[72:]))},
		flags: le.Uint32(b[12:]), incarnation: le.Uint64(b[32:]), nonce: le.Uint64(b[40:]), commits: le.Uint64(b[48:]),
		checkpoint: decodeRef(b[80:]), slots: slices.Clip(b[slotsAt:recordsAt]), records: slices.Clip(b[recordsAt:sumAt]),
	}
	if h.flags&^(flagDraft|flagUnusable) != 0 {
		return head{}, fmt.Errorf("%w: its head has flags %#x; upgrade Sluice", errLater, h.flags)
	}
	sane := le.Uint32(b[8:]) > 0 && fits(h.Size, h.Region) && h.incarnation < 1<<63 &&
		(h.checkpoint == ref{} || h.checkpoint.sane() && h.checkpoint.slots == 0 && h.checkpoint.incarnation <= h.incarnation)
	if logAt > headSize {
		var err error
		h.memory, err = store.DecodeMemory(b[headSize+4 : logAt])
		sane = sane && err == nil
	}
	for entry := range slices.Chunk(b[logAt:slotsAt], refSize) {
		h.log = append(h.log, decodeRef(entry))
		sane = sane && decodeRef(entry).sane()
	}
	if !sane {
		return head{}, unusable("the head holds impossible values")
	}
	return h, nil
}

func fits(size, region int64) bool {
	return size > 0 && size <= objectstore.MaxVolumeSize && region > 0 && region <= objectstore.MaxVolumeSize && geometry.Whole(size, region) && geometry.Count(size, region) <= maxRegions
}
