package replica

import (
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
)

// Store is an open replica, on a disk or in a bucket. Calls may run at once, as
// long as none changes a block that another touches. Seal counts as changing its
// whole region, and Grow, Close and the first Remember as changing everything.
type Store interface {
	Info() store.Info
	// Check fails if the store must be closed and opened again.
	Check() error
	Memory() store.Memory
	// Remember durably stores a memory whose epoch is no earlier than Info's. It comes before any I/O.
	Remember(store.Memory) error
	// Grow durably extends the replica with zeros, unless it has that size. It follows Remember.
	Grow(size int64) error
	// Generations returns every region's generation. A change makes its regions Dirty, but Zero
	// leaves a Blank one Blank. After a crash every generation is still true.
	Generations() []geometry.Generation
	// Seal names the present contents of the region at offset.
	Seal(offset int64, generation geometry.Generation) error

	// Read fails with store.ErrBadBlock unless every block that it touches is Good.
	Read(offset, length int64) (*buffer.Buffer, error)
	// Inspect reads whole blocks whatever their state, and says how each is.
	Inspect(offset int64, data []byte, health []geometry.Health) error
	// Write and Zero leave bad a bad block that they cover only in part.
	Write(offset int64, data []byte) error
	Zero(offset, length int64) error
	// Spoil records that whole blocks are lost.
	Spoil(offset, length int64) error
	// Flush makes every finished change durable.
	Flush() error
	// Close does not flush.
	Close() error
}

// DiskStore is a Store on a disk. It can serve readers beside the epoch's holder, use the fast
// path, and keep its contents as they were at some moments. Its Read may run beside Remember and Grow.
type DiskStore interface {
	Store
	// Confirm stands for a Flush if nothing has changed since the last.
	Confirm() error
	// WriteBack follows the answer to a change or a flush, in its turn at the disk. Any call may run beside it.
	WriteBack()
	// Drain leaves the replica's image a plain copy of the volume. Any call may run beside it.
	Drain() error
	// StartRead counts as a Read until it has ended. It does not block.
	StartRead(r *store.AsyncRead, offset, length int64, owner fastpath.Owner) bool

	// TakeSnapshotPoint keeps the present contents, durably. No change may run beside it.
	TakeSnapshotPoint(name string) error
	SnapshotPoints() []string
	// SnapshotPoint fails with store.ErrMissing if that one is not kept. Any call may run beside its Read.
	SnapshotPoint(name string) (*store.SnapshotPoint, error)
	DropSnapshotPoint(name string) error
	// CopyCost estimates the bytes that the snapshot points add to a change's I/O. It does not block.
	CopyCost(offset, length int64) int64
	// Saves counts the steps in which snapshot points have saved old contents. It does not block.
	Saves() uint64
}
