// Package space works out how much of a filesystem a backend may give out, when
// its replicas are sparse and others write there too. It does no I/O.
package space

import "github.com/sluice-storage/sluice/internal/policy/placement"

const (
	// KeepForNode is the default percentage that is kept free of a filesystem that the node uses. By
	// default the kubelet evicts pods below 15% where its images are, and below 10% otherwise.
	KeepForNode = 17
	// KeepOnOwnDisk is that of any other.
	KeepOnOwnDisk = 1

	mib = placement.MiB
)

// Claim is what a backend has promised of a filesystem.
type Claim struct {
	// Booked is the sum of its reservations' footprints, and Unnamed that of the sizes of the images that have none.
	Booked, Unnamed placement.Bytes
	// Beside is what those images' footprints add to their sizes. It comes off the capacity.
	Beside placement.Bytes
	// Written is the part of all three that is on the disk already.
	Written placement.Bytes
}

// Book adds what is reserved for some files. What they take beyond that is gone, as others' files are.
func (c *Claim) Book(size, taken placement.Bytes) {
	c.Booked, c.Written = c.Booked+size, c.Written+min(taken, size)
}

// Hold adds a replica that has no reservation. It may be recovered, and then needs all its room again.
func (c *Claim) Hold(size, taken placement.Bytes) {
	size = wholeMiB(size)
	footprint := placement.Footprint(size)
	c.Unnamed, c.Beside, c.Written = c.Unnamed+size, c.Beside+footprint-size, c.Written+min(taken, footprint)
}

// SetAside adds images that will take no more than they do.
func (c *Claim) SetAside(taken placement.Bytes) {
	c.Unnamed, c.Written = c.Unnamed+wholeMiB(taken), c.Written+taken
}

func wholeMiB(size placement.Bytes) placement.Bytes { return (size + mib - 1) / mib * mib }

// Plus is both claims together.
func (c Claim) Plus(o Claim) Claim {
	return Claim{c.Booked + o.Booked, c.Unnamed + o.Unnamed, c.Beside + o.Beside, c.Written + o.Written}
}

// Total is what the ledger counts against the capacity.
func (c Claim) Total() placement.Bytes { return c.Booked + c.Unnamed }

// Filesystem is one as it is now.
type Filesystem struct {
	Total, Free placement.Bytes
	// KeepPercent is the part of Total that is never given out.
	KeepPercent int
}

// least is the space below which writes begin to fail.
func (f Filesystem) least() placement.Bytes { return min(max(f.Total/1000, 2*mib), 64*mib) }

// step is a change of space that is worth telling.
func (f Filesystem) step() placement.Bytes { return min(max(f.Total/200, mib), 512*mib) }

func (f Filesystem) kept() placement.Bytes {
	return max(f.Total/100*placement.Bytes(f.KeepPercent), f.least())
}

// Capacity is the most that a backend's own claim may come to, in whole MiB: what it has
// written and what is free, less what is kept and what other backends have yet to write.
// So it stands still while any of their replicas fill.
func (f Filesystem) Capacity(own, others Claim) placement.Bytes {
	return max(f.Free-f.kept()+own.Written-own.Beside-(others.Total()+others.Beside-others.Written), 0) / mib * mib
}

// Notable reports whether a capacity has moved so far that it should be told.
func (f Filesystem) Notable(was, now placement.Bytes) bool {
	return max(was-now, now-was) > f.step()
}

// Level is how much is free.
type Level int

const (
	// Ample leaves more than is kept.
	Ample Level = iota
	// Low has eaten into what is kept.
	Low
	// Full fails writes, or is about to.
	Full
)

// Level takes more to leave than to enter, so that it does not flap.
func (f Filesystem) Level(was Level) Level {
	switch {
	case f.Free < f.least(), was == Full && f.Free < 2*f.least():
		return Full
	case f.Free < f.kept(), was != Ample && f.Free < f.kept()+f.step():
		return Low
	}
	return Ample
}
