package store

import (
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// loggedDirty is how meta has the generation of a Dirty region whose changes have all been through the log.
const loggedDirty = 0x5954524944 // "DIRTY"

// regionTable has the generations. A record in the log is its regions' dirty bit, until a checkpoint stores that in meta.
type regionTable struct {
	list []region
	// clean is the tail as of the last checkpoint that left nothing in the journal.
	clean atomic.Int64

	// mu is held to turn a region Dirty, and is never held across I/O.
	mu sync.Mutex
	// unstored are the regions that have turned Dirty since the last checkpoint.
	unstored []int64
}

type region struct {
	generation atomic.Uint64
	// changed is a position in the log that is past the start of the region's last record.
	changed atomic.Int64
	// unlogged is set if it has been Dirty since before there was a log. Any of its blocks may then be torn.
	unlogged atomic.Bool
	// hasRoom is set once its checksums are known to have theirs.
	hasRoom atomic.Bool
}

func (r *region) is(g geometry.Generation) bool { return geometry.Generation(r.generation.Load()) == g }

func (d *Disk) loadRegions() error {
	table := make([]byte, d.meta.regions()*generationSize)
	if err := d.files.Meta.ReadAt(table, generationsOffset); err != nil {
		return err
	}
	d.regions.list = make([]region, d.meta.regions())
	for i := range d.regions.list {
		r := &d.regions.list[i]
		r.changed.Store(1)
		if stored := le.Uint64(table[i*generationSize:]); stored != loggedDirty {
			r.generation.Store(stored)
			r.unlogged.Store(r.is(geometry.Dirty))
		}
	}
	return nil
}

// regionsOf returns the first region that some blocks touch, and all that they do.
func (d *Disk) regionsOf(first, count int64) (int64, []region) {
	from, to := geometry.Span(first*blockSize, count*blockSize, d.meta.region)
	return from, d.regions.list[from:to]
}

// Generations returns every region's generation.
func (d *Disk) Generations() []geometry.Generation {
	generations := make([]geometry.Generation, len(d.regions.list))
	for i := range generations {
		generations[i] = geometry.Generation(d.regions.list[i].generation.Load())
	}
	return generations
}

// dirty comes before a record is logged. Zeroing changes nothing in a Blank region.
func (d *Disk) dirty(change wal.Record) {
	from, regions := d.regionsOf(change.First, change.Count)
	for i := range regions {
		if r := &regions[i]; !r.is(geometry.Dirty) && (change.Kind != wal.Zero || !r.is(geometry.Blank)) {
			// Whoever sees it Dirty may log a record, and the checkpoint that frees that must find it listed.
			d.regions.mu.Lock()
			d.regions.unstored = append(d.regions.unstored, from+int64(i))
			r.generation.Store(uint64(geometry.Dirty))
			d.regions.mu.Unlock()
		}
	}
}

// changed follows the logging of a record.
func (d *Disk) changed(change wal.Record, at wal.Position) {
	_, regions := d.regionsOf(change.First, change.Count)
	for i := range regions {
		raise(&regions[i].changed, int64(at))
	}
}

func raise(n *atomic.Int64, to int64) {
	for was := n.Load(); was < to && !n.CompareAndSwap(was, to); {
		was = n.Load()
	}
}

// storeDirtyBits is part of a checkpoint.
func (d *Disk) storeDirtyBits() error {
	d.regions.mu.Lock()
	unstored := d.regions.unstored
	d.regions.unstored = nil
	d.regions.mu.Unlock()
	if len(unstored) == 0 {
		return nil
	}
	d.metaLock.Lock()
	defer d.metaLock.Unlock()
	for _, index := range unstored {
		if err := d.writeGeneration(index, loggedDirty); err != nil {
			return err
		}
	}
	return d.sync(d.files.Meta)
}

// Seal names the present contents of the region at offset, once they are in the image alone. So a replica that was
// detached in good order needs neither its log nor its journal.
// The generation need not be durable, since a crash that loses it leaves an earlier one that is as true.
func (d *Disk) Seal(offset int64, generation geometry.Generation) error {
	index := offset / d.meta.region
	r := &d.regions.list[index]
	if err := d.drain(wal.Position(r.changed.Load())); err != nil {
		return err
	}
	d.journal.rest()
	if err := d.writeGeneration(index, generation); err != nil {
		return err
	}
	r.generation.Store(uint64(generation))
	r.unlogged.Store(false)
	return nil
}

func (d *Disk) writeGeneration(index int64, generation geometry.Generation) error {
	return d.fatal(d.files.Meta.WriteAt(le.AppendUint64(nil, uint64(generation)), generationsOffset+index*generationSize))
}
