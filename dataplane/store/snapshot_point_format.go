package store

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	pointMagic      = "SLUICECT"
	pointVersion    = 1
	pointHeaderSize = 52

	// maxChunk weighs what a small write must copy against how often one must.
	maxChunk = 64 << 10
	// maxGroup is the most chunks that are saved in one step.
	maxGroup = 16
)

// chunkState is a chunk's entry in a snapshot point's table. The values are far apart, so that
// damage does not turn one into another.
type chunkState byte

const (
	unsaved  chunkState = 0
	saved    chunkState = 0xa5
	allZeros chunkState = 0x5a
)

var errBadPoint = errors.New("the snapshot point's file is damaged")

// pointLayout says where things are in a snapshot point's file.
type pointLayout struct{ size, region, chunk int64 }

func layOutPoint(size, region int64) pointLayout {
	chunk := int64(maxChunk)
	for chunk > blockSize && region%(2*chunk) != 0 {
		chunk /= 2
	}
	return pointLayout{size: size, region: region, chunk: chunk}
}

// group is the number of bytes that are saved in one step. It divides a region.
func (l pointLayout) group() int64 {
	group := l.chunk
	for group < maxGroup*l.chunk && l.region%(2*group) == 0 {
		group *= 2
	}
	return group
}

func wholeBlocks(n int64) int64 { return geometry.Count(n, blockSize) * blockSize }

func (l pointLayout) regions() int64  { return geometry.Count(l.size, l.region) }
func (l pointLayout) statesAt() int64 { return wholeBlocks(pointHeaderSize + l.regions()) }
func (l pointLayout) sumsAt() int64 {
	return l.statesAt() + wholeBlocks(geometry.Count(l.size, l.chunk))
}
func (l pointLayout) dataAt() int64 { return l.sumsAt() + wholeBlocks(sumsSize(l.size)) }
func (l pointLayout) total() int64  { return l.dataAt() + l.size }

// encode returns the header, and a byte for each region that is 1 if it was Blank.
func (l pointLayout) encode(replica ID, blank []byte) []byte {
	b := le.AppendUint32(le.AppendUint32([]byte(pointMagic), pointVersion), uint32(l.chunk))
	b = append(le.AppendUint64(le.AppendUint64(b, uint64(l.size)), uint64(l.region)), replica[:]...)
	b = le.AppendUint32(b, crc32.Update(crc32.Checksum(b, castagnoli), castagnoli, blank))
	return append(b, blank...)
}

// readPointHeader is the inverse of encode. It fails with ErrUnusable for a later
// format, and otherwise for a file that is no whole snapshot point of this replica.
func readPointHeader(f File, of meta) (l pointLayout, blank []byte, err error) {
	length, err := f.Size()
	if err != nil {
		return l, nil, err
	} else if length < pointHeaderSize {
		return l, nil, errBadPoint
	}
	b := make([]byte, pointHeaderSize)
	if err := f.ReadAt(b, 0); err != nil {
		return l, nil, err
	}
	l = pointLayout{chunk: int64(le.Uint32(b[12:])), size: int64(le.Uint64(b[16:])), region: int64(le.Uint64(b[24:]))}
	switch v := le.Uint32(b[8:]); {
	case string(b[:8]) != pointMagic:
		return l, nil, errBadPoint
	case v > pointVersion:
		return l, nil, unusable(fmt.Sprintf("a snapshot point has format version %d and this release reads up to %d; upgrade Sluice", v, pointVersion))
	case ID(b[32:48]) != of.id, l.size <= 0, l.size > of.size, l.size%blockSize != 0, l != layOutPoint(l.size, of.region), length < l.total():
		return l, nil, errBadPoint
	}
	blank = make([]byte, l.regions())
	if err := f.ReadAt(blank, pointHeaderSize); err != nil {
		return l, nil, err
	}
	if crc32.Update(crc32.Checksum(b[:pointHeaderSize-4], castagnoli), castagnoli, blank) != le.Uint32(b[pointHeaderSize-4:]) {
		return l, nil, errBadPoint
	}
	return l, blank, nil
}
