package replica

import (
	"github.com/sluice-storage/sluice/dataplane/aio"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
)

// Store is an open replica, on a disk or in a bucket. Calls may run at once, as
// long as none changes a block that another touches. Seal counts as changing its
// whole zone, and Grow, Close and the first Remember as changing everything.
type Store interface {
	Info() store.Info
	// Check fails if the store must be closed and opened again.
	Check() error
	Memory() store.Memory
	// Remember durably stores a memory whose epoch is no earlier than Info's. It comes before any I/O.
	Remember(store.Memory) error
	// Grow durably extends the replica with zeros, unless it has that size. It follows Remember.
	Grow(size int64) error
	// Marks returns every zone's mark. A change makes its zones Dirty, but Zero
	// leaves a Blank one Blank. After a crash every mark is still true.
	Marks() []geometry.Mark
	// Seal names the present contents of the zone at offset.
	Seal(offset int64, mark geometry.Mark) error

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

// SharedStore is a Store that can serve readers beside the epoch's holder. Its
// Read may run beside Remember and Grow.
type SharedStore interface {
	Store
	// WriteEpoch is the one last stored.
	WriteEpoch() uint64
}

// DiskStore is a Store that has short cuts, and whose flushes cost no money.
type DiskStore interface {
	Store
	// Confirm stands for a Flush if nothing has changed since the last.
	Confirm() error
	// Fetch counts as a Read until it has ended. It does not block.
	Fetch(f *store.Fetch, offset, length int64) bool
	Queue() *aio.Queue
}

// CutStore is a Store that can keep its contents as they were at some moments.
type CutStore interface {
	Store
	// TakeCut keeps the present contents, durably. No change may run beside it.
	TakeCut(name string) error
	Cuts() []string
	// Cut fails with store.ErrMissing if that one is not kept. Any call may run beside its Read.
	Cut(name string) (*store.Cut, error)
	DropCut(name string) error
	// Burden estimates the bytes that the cuts add to a change's I/O. It does not block.
	Burden(offset, length int64) int64
	// Saves counts the steps in which cuts have saved old contents. It does not block.
	Saves() uint64
}
