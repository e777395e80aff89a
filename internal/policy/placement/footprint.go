package placement

import (
	"cmp"
	"slices"
	"sort"
)

// What a replica on a disk has beside its image. A test in dataplane/store holds these to its files.
const (
	// For each block there is a checksum, and at worst an extent in the filesystem's own
	// map, which takes up to 16 bytes in a tree whose nodes may be half empty.
	block, checksum, extent Bytes = 4096, 4, 32
	// For each region there is a generation.
	region, generation = 16 * MiB, 8
	// The write-ahead log is an eighth of the volume, within these bounds.
	leastLog, mostLog = MiB, 16 * MiB
	journal           = MiB
	// A description is a few KiB, but for a claim's annotations. There are two while it is replaced.
	descriptions Bytes = 2 * 256 << 10
	// headers covers the folder too, and the files' last blocks.
	headers Bytes = 64 << 10
)

// Footprint is the most that a replica of a volume of some size takes of a disk, in whole MiB.
// It leaves out snapshot points, which give way when the disk is full.
func Footprint(size Bytes) Bytes {
	if size <= 0 {
		return 0
	}
	log := min(max(size/8, leastLog), mostLog)
	all := size + size/block*(checksum+extent) + size/region*generation + log + journal + descriptions + headers
	return (all + MiB - 1) / MiB * MiB
}

// Takes is what a replica of some size counts against r's capacity.
func (r Room) Takes(size Bytes) Bytes {
	if r.ByFootprint {
		return Footprint(size)
	}
	return size
}

// Space is the part of the capacity that can still be booked.
func (r Room) Space() Bytes {
	if r.NoSpace {
		return 0
	}
	return max(r.Capacity-r.Stored, 0)
}

// freeSize is that of the largest volume whose replica fits the space.
func (r Room) freeSize() Bytes {
	space := r.Space()
	if !r.ByFootprint {
		return space
	}
	return MiB * Bytes(sort.Search(int(space/MiB), func(n int) bool { return Footprint(Bytes(n+1)*MiB) > space }))
}

// SpaceFor is the space in terms of volumes' sizes, for one who has up to so many replicas of each of
// some sizes to place. Any of them fit together, with caches too, if their sizes add up to no more.
func (r Room) SpaceFor(sizes []Bytes, each int) Bytes {
	// The worst mix starts with those that take the most for their size.
	yield := func(size Bytes) float64 { return float64(size) / float64(r.Takes(size)) }
	space, placed := r.Space(), Bytes(0)
	if slices.ContainsFunc(sizes, r.tooLarge) {
		space = r.MaxSize
	}
	for _, size := range slices.SortedFunc(slices.Values(sizes), func(a, b Bytes) int { return cmp.Compare(yield(a), yield(b)) }) {
		n := min(Bytes(each), space/r.Takes(size))
		space, placed = space-n*r.Takes(size), placed+n*size
		if n < Bytes(each) && r.ByFootprint {
			return placed + Bytes(float64(space)*yield(size))
		}
	}
	return placed + space
}
