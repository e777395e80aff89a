package store

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	blockSize = geometry.BlockSize
	// spoiltSum stands in the place of a lost block's checksum.
	spoiltSum = 0x54534f4c // "LOST"
	// tornMark is XORed into the checksum of a block that a write in place left neither old nor new.
	tornMark = 0x4e524f54 // "TORN"
)

// ErrBadBlock means that a read met a block that is not Good.
var ErrBadBlock = errors.New("a block fails its checksum")

var (
	zeroBlock = buffer.Aligned(blockSize)
	zeroSum   = crc32.Checksum(zeroBlock, castagnoli)
)

func sumOf(block []byte) uint32 { return crc32.Checksum(block, castagnoli) ^ zeroSum }

// sumsOf returns the entries of sums for whole blocks.
func sumsOf(data []byte) *buffer.Buffer {
	sums := buffer.Get(len(data) / blockSize * sumSize)
	for i := range len(data) / blockSize {
		le.PutUint32(sums.Bytes[i*sumSize:], sumOf(data[i*blockSize:][:blockSize]))
	}
	return sums
}

func verify(first int64, data, sums []byte) error {
	for i := range len(data) / blockSize {
		if sumOf(data[i*blockSize:][:blockSize]) != le.Uint32(sums[i*sumSize:]) {
			return fmt.Errorf("%w at offset %d", ErrBadBlock, (first+int64(i))*blockSize)
		}
	}
	return nil
}

// healthOf judges a block by its entry alone.
func healthOf(block []byte, entry uint32) geometry.Health {
	switch sum := sumOf(block); entry {
	case sum:
		return geometry.Good
	case spoiltSum:
		return geometry.Spoilt
	case sum ^ tornMark:
		return geometry.Torn
	}
	return geometry.Damaged
}

func hasEntry(sums []byte, want uint32) bool {
	for entry := range slices.Chunk(sums, sumSize) {
		if le.Uint32(entry) == want {
			return true
		}
	}
	return false
}
