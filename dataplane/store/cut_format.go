package store

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	cutMagic      = "SLUICECT"
	cutVersion    = 1
	cutHeaderSize = 52

	// maxGrain weighs what a small write must copy against how often one must.
	maxGrain = 64 << 10
	// maxGroup is the most grains that are saved in one step.
	maxGroup = 16
)

// fate is a grain's entry in a cut's table. The values are far apart, so that
// damage does not turn one into another.
type fate byte

const (
	unsaved  fate = 0
	saved    fate = 0xa5
	allZeros fate = 0x5a
)

var errBadCut = errors.New("the cut's file is damaged")

// cutLayout says where things are in a cut's file.
type cutLayout struct{ size, zone, grain int64 }

func layOutCut(size, zone int64) cutLayout {
	grain := int64(maxGrain)
	for grain > blockSize && zone%(2*grain) != 0 {
		grain /= 2
	}
	return cutLayout{size: size, zone: zone, grain: grain}
}

// group is the number of bytes that are saved in one step. It divides a zone.
func (l cutLayout) group() int64 {
	group := l.grain
	for group < maxGroup*l.grain && l.zone%(2*group) == 0 {
		group *= 2
	}
	return group
}

func wholeBlocks(n int64) int64 { return geometry.Count(n, blockSize) * blockSize }

func (l cutLayout) zones() int64   { return geometry.Count(l.size, l.zone) }
func (l cutLayout) fatesAt() int64 { return wholeBlocks(cutHeaderSize + l.zones()) }
func (l cutLayout) sumsAt() int64  { return l.fatesAt() + wholeBlocks(geometry.Count(l.size, l.grain)) }
func (l cutLayout) dataAt() int64  { return l.sumsAt() + wholeBlocks(sumsSize(l.size)) }
func (l cutLayout) total() int64   { return l.dataAt() + l.size }

// encode returns the header, and a byte for each zone that is 1 if it was Blank.
func (l cutLayout) encode(replica ID, blank []byte) []byte {
	b := le.AppendUint32(le.AppendUint32([]byte(cutMagic), cutVersion), uint32(l.grain))
	b = append(le.AppendUint64(le.AppendUint64(b, uint64(l.size)), uint64(l.zone)), replica[:]...)
	b = le.AppendUint32(b, crc32.Update(crc32.Checksum(b, castagnoli), castagnoli, blank))
	return append(b, blank...)
}

// readCutHeader is the inverse of encode. It fails with ErrUnusable for a later
// format, and otherwise for a file that is no whole cut of this replica.
func readCutHeader(f File, of meta) (l cutLayout, blank []byte, err error) {
	length, err := f.Size()
	if err != nil {
		return l, nil, err
	} else if length < cutHeaderSize {
		return l, nil, errBadCut
	}
	b := make([]byte, cutHeaderSize)
	if err := f.ReadAt(b, 0); err != nil {
		return l, nil, err
	}
	l = cutLayout{grain: int64(le.Uint32(b[12:])), size: int64(le.Uint64(b[16:])), zone: int64(le.Uint64(b[24:]))}
	switch v := le.Uint32(b[8:]); {
	case string(b[:8]) != cutMagic:
		return l, nil, errBadCut
	case v > cutVersion:
		return l, nil, unusable(fmt.Sprintf("a cut has format version %d and this release reads up to %d; upgrade Sluice", v, cutVersion))
	case ID(b[32:48]) != of.id, l.size <= 0, l.size > of.size, l.size%blockSize != 0, l != layOutCut(l.size, of.zone), length < l.total():
		return l, nil, errBadCut
	}
	blank = make([]byte, l.zones())
	if err := f.ReadAt(blank, cutHeaderSize); err != nil {
		return l, nil, err
	}
	if crc32.Update(crc32.Checksum(b[:cutHeaderSize-4], castagnoli), castagnoli, blank) != le.Uint32(b[cutHeaderSize-4:]) {
		return l, nil, errBadCut
	}
	return l, blank, nil
}
