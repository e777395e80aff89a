package wal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

const (
	magic   = "SLUICEWL"
	version = 1

	pageSize    = 4096
	headerSize  = 60
	headerPages = 2

	// MinSize and MaxSize bound a log's ring, in bytes.
	MinSize = 16 * pageSize
	MaxSize = 1 << 30
	// Overhead is the part of the file that is not the ring.
	Overhead = headerPages * pageSize
)

// ErrUnusable means that the log cannot say which writes it was given.
var ErrUnusable = errors.New("wal is damaged")

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// A Position is a page's place in all that a log has ever been written.
type Position int64

type header struct {
	id            [16]byte
	run           uint32
	pages         Position
	tail, settled Position
}

func unusable(reason string) error { return fmt.Errorf("%w: %s", ErrUnusable, reason) }

func (h header) write(f File) error {
	both := buffer.Get(Overhead)
	defer both.Release()
	clear(both.Bytes)
	b := append(le.AppendUint32(append(both.Bytes[:0], magic...), version), h.id[:]...)
	b = le.AppendUint32(b, h.run)
	for _, p := range [...]Position{h.pages, h.tail, h.settled} {
		b = le.AppendUint64(b, uint64(p))
	}
	copy(both.Bytes[pageSize:], le.AppendUint32(b, crc32.Checksum(b, castagnoli)))
	return f.WriteAt(both.Bytes, 0)
}

func decodeHeader(b []byte) (header, bool) {
	h := header{
		id: [16]byte(b[12:]), run: le.Uint32(b[28:]),
		pages: Position(le.Uint64(b[32:])), tail: Position(le.Uint64(b[40:])), settled: Position(le.Uint64(b[48:])),
	}
	return h, string(b[:8]) == magic && le.Uint32(b[8:]) == version && endsInChecksum(b[:headerSize]) &&
		h.pages >= MinSize/pageSize && h.pages <= MaxSize/pageSize && 0 < h.tail && h.tail <= h.settled && h.settled < lastPosition
}

func endsInChecksum(b []byte) bool {
	body := len(b) - 4
	return le.Uint32(b[body:]) == crc32.Checksum(b[:body], castagnoli)
}

func readHeader(f File, id [16]byte) (h header, err error) {
	size, err := f.Size()
	if err != nil {
		return h, err
	}
	if size < Overhead {
		return h, unusable("it is truncated")
	}
	both := buffer.Get(Overhead)
	defer both.Release()
	errs := [headerPages]error{f.ReadAt(both.Bytes[:pageSize], 0), f.ReadAt(both.Bytes[pageSize:], pageSize)}
	if errs[0] != nil && errs[1] != nil {
		return h, errs[0]
	}
	for i, err := range errs {
		if err != nil {
			clear(both.Bytes[i*pageSize:][:pageSize])
		}
	}
	h, ok := decodeHeader(both.Bytes)
	other, otherOK := decodeHeader(both.Bytes[pageSize:])
	if otherOK && (!ok || cmp.Or(cmp.Compare(other.run, h.run), cmp.Compare(other.settled, h.settled), cmp.Compare(other.tail, h.tail)) > 0) {
		h, ok = other, true
	}
	switch {
	case !ok:
		return h, unusable("both copies of its header fail their checksums")
	case h.id != id:
		return h, unusable("it is another replica's")
	case size < h.fileSize():
		return h, unusable("it is truncated")
	}
	return h, nil
}

func (h header) fileSize() int64 { return Overhead + int64(h.pages)*pageSize }

// Format makes an empty log, durably. Its ring has size bytes, in whole pages.
func Format(f File, id [16]byte, size int64) error {
	h := header{id: id, pages: Position(size / pageSize), tail: 1, settled: 1}
	if err := writeUnused(f, Overhead, h.fileSize()); err != nil {
		return err
	}
	if err := h.write(f); err != nil {
		return err
	}
	return f.Sync()
}
