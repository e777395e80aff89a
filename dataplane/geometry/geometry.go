// Package geometry names the units into which a volume is divided, and what a
// replica knows about each.
// It is arithmetic alone.
package geometry

// BlockSize is the unit that one checksum covers.
const BlockSize = 4096

// MaxVolumeSize keeps a replica's table of generations within one frame.
const MaxVolumeSize = 16 << 40

// Geometry is the same for all replicas of a volume.
type Geometry struct {
	// Extent is the unit of resync: repair compares and copies one at a time. It is a multiple of BlockSize.
	Extent int64
	// Region is the unit that carries a Generation. It is a multiple of Extent. A larger
	// region makes fewer writes wait for their dirty bit, and repair read more.
	Region int64
}

// Standard is the geometry of every real volume.
var Standard = Geometry{Extent: 1 << 20, Region: 16 << 20}

// A Generation names the contents of a region. Two replicas whose generations for a region are
// equal and not Dirty hold the same bytes there, durably. So the generations are both
// the write-intent record and the list of what a returning replica has missed.
type Generation uint64

const (
	// Dirty says nothing about the contents. It is made durable before a region is
	// written. It is zero, so that a wiped table is safe.
	Dirty Generation = 0
	// Blank is the generation of a region that holds only zeros.
	Blank Generation = 0x4b4e414c42 // "BLANK"
)

// Health is what a block's checksum says about it. The numbers are part of the protocol.
type Health uint8

const (
	// Good blocks match their checksum.
	Good Health = iota
	// Damaged blocks do not.
	Damaged
	// Torn blocks do not match either, but a write to their region may have been
	// cut short, which leaves data and checksum out of step.
	Torn
	// Unreadable blocks get an error from the disk, which may pass.
	Unreadable
	// Spoilt blocks are on record as lost, until they are written whole.
	Spoilt
)

// Span returns the first unit that a range touches, and the one after its last.
func Span(offset, length, unit int64) (first, end int64) {
	return offset / unit, Count(offset+length, unit)
}

// Count returns how many units it takes to cover size.
func Count(size, unit int64) int64 { return (size + unit - 1) / unit }

// Whole reports whether a range starts and ends on block boundaries.
func Whole(offset, length int64) bool { return (offset|length)%BlockSize == 0 }

// Split returns how much of a range lies before its first whole block, and how
// much in whole blocks.
func Split(offset, length int64) (head, body int64) {
	head = min(-offset&(BlockSize-1), length)
	return head, (length - head) &^ (BlockSize - 1)
}
