package store

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// A chore is work that one caller does at a time. Others can see that it is in hand, and need not wait.
type chore struct {
	lock    sync.Locker
	callers atomic.Int32
}

func (c *chore) begin() *chore {
	c.callers.Add(1)
	c.lock.Lock()
	return c
}

func (c *chore) end() {
	c.lock.Unlock()
	c.callers.Add(-1)
}

func (c *chore) inHand() bool { return c.callers.Load() > 0 }

// WriteBack does one bounded step of the work that logged writes leave, if one is due. Whoever has answered
// a change calls it, so that the work takes that volume's turn at the disk, and keeps no commit waiting.
// It may run beside any call. An error comes out when a write finds the log full.
func (d *Disk) WriteBack() {
	if !d.started.Load() {
		return
	}
	switch m := d.log.Load().Marks(); {
	case halfReclaimable(m) && !d.checkpointing.inHand():
		_ = d.checkpointIf(halfReclaimable)
	case stepDue(m) && !d.writingBack.inHand():
		_ = d.writeBackIf(stepDue, nil)
	}
}

func halfReclaimable(m wal.Marks) bool { return m.WrittenBack-m.Tail >= m.Ring/2 }

// stepDue waits for a full step, which merges neighbours and skips blocks that were written again.
func stepDue(m wal.Marks) bool {
	return m.Durable-m.WrittenBack >= wal.MaxStep || m.End-m.WrittenBack >= m.Ring/8
}

// keepUp has a writer do a step itself if write-back has fallen behind. Many short waits are better than one for a full log.
func (d *Disk) keepUp() error {
	behind := func(m wal.Marks) bool { return m.End-m.WrittenBack >= m.Ring/4 }
	if !behind(d.log.Load().Marks()) {
		return nil
	}
	// The log still has room, even if the image has none.
	if err := d.writeBackIf(behind, d.relog); !isFull(err) {
		return err
	}
	return nil
}

// reclaim is a step towards room in a full log.
func (d *Disk) reclaim() error {
	worthwhile := func(m wal.Marks) bool { return m.WrittenBack-m.Tail >= m.Ring/4 }
	if worthwhile(d.log.Load().Marks()) {
		return d.checkpointIf(worthwhile)
	}
	return d.writeBackIf(func(m wal.Marks) bool { return m.End > m.WrittenBack && !worthwhile(m) }, nil)
}

// writeBackRange returns once the log holds none of a change's blocks.
func (d *Disk) writeBackRange(change wal.Record) error {
	holds := func(wal.Marks) bool { return d.log.Load().Holds(change.First, change.First+change.Count) }
	noRoom := func(b wal.Block, data []byte, cause error) error {
		switch {
		case b.Number < change.First || b.Number >= change.First+change.Count:
			return d.relog(b, data, cause)
		case change.Kind == wal.Zero:
			// It is zeroed early. The log still names it, and a crash leaves it old or new.
			return d.zeroImage(wal.Record{Kind: wal.Zero, First: b.Number, Count: 1})
		}
		return cause
	}
	for d.log.Load() != nil && holds(wal.Marks{}) {
		if err := d.writeBackIf(holds, noRoom); err != nil {
			return err
		}
	}
	return nil
}

// writeBackAll returns once all that is in the log now is in the image.
func (d *Disk) writeBackAll() error {
	log := d.log.Load()
	end := log.Marks().End
	short := func(m wal.Marks) bool { return m.WrittenBack < max(end, d.lastRelogged()) }
	for short(log.Marks()) {
		if err := d.writeBackIf(short, nil); err != nil {
			return err
		}
	}
	return nil
}

// writeBackIf takes the oldest blocks to the image, if that is still wanted when its turn comes.
// Unless noRoom is nil, it decides about each block for which the filesystem has none.
func (d *Disk) writeBackIf(wanted func(wal.Marks) bool, noRoom func(b wal.Block, data []byte, cause error) error) error {
	defer d.writingBack.begin().end()
	log := d.log.Load()
	m := log.Marks()
	if err := d.failure(); err != nil || !wanted(m) {
		return err
	}
	// The image changes only where the log can make the change again.
	if err := d.fatal(log.Sync(m.WrittenBack + 1)); err != nil {
		return err
	}
	oldest, err := log.Oldest()
	if err != nil {
		return err
	}
	defer oldest.Release()
	d.salvage(oldest)
	err = d.withRoom(func() error { return d.writeLogged(oldest) })
	if isFull(err) && noRoom != nil {
		err = d.writeEach(oldest, noRoom)
	}
	if err == nil {
		log.WrittenBack(oldest)
	}
	return err
}

// writeLogged writes each run of neighbours in one piece, and all the runs at once.
func (d *Disk) writeLogged(blocks wal.Blocks) error {
	if len(blocks.List) == 0 {
		return nil
	}
	runs, sums := make([]aio.Part, 0, len(blocks.List)), make([]byte, 0, len(blocks.List)*sumSize)
	from := 0
	for i, b := range blocks.List {
		if sums = le.AppendUint32(sums, entryOf(b)); i+1 == len(blocks.List) || blocks.List[i+1].Number != b.Number+1 {
			first := blocks.List[from].Number
			if err := d.roomForSums(first, int64(i+1-from)); err != nil {
				return err
			}
			runs, from = append(runs, aio.Part{Bytes: blocks.Bytes(from, i+1), Offset: first * blockSize}), i+1
		}
	}
	if err := d.files.Data.WriteAll(runs); err != nil {
		return err
	}
	for _, run := range runs {
		size := sumsSize(int64(len(run.Bytes)))
		if err := d.writeSums(run.Offset/blockSize, sums[:size]); err != nil {
			return err
		}
		sums = sums[size:]
	}
	return nil
}

// Drain leaves every finished change durable in the image and in sums, with no need of the log or the journal.
// It may run beside any call.
func (d *Disk) Drain() error {
	if log := d.log.Load(); log != nil {
		return d.drain(log.Marks().End)
	}
	return d.drain(1)
}

// drain does nothing if another has got past a position first.
func (d *Disk) drain(upTo wal.Position) error {
	done := func() bool { return wal.Position(d.regions.clean.Load()) >= max(upTo, d.lastRelogged()) }
	if !done() && d.log.Load() != nil {
		if err := d.writeBackAll(); err != nil {
			return err
		}
	}
	if !done() {
		defer d.checkpointing.begin().end()
		if !done() {
			return d.checkpoint(inPlaceOnly)
		}
	}
	return d.failure()
}

// sumsPolicy says how a checkpoint may make checksums durable.
type sumsPolicy bool

const mayJournal, inPlaceOnly sumsPolicy = true, false

func (d *Disk) checkpointIf(wanted func(wal.Marks) bool) error {
	defer d.checkpointing.begin().end()
	if !wanted(d.log.Load().Marks()) {
		return d.failure()
	}
	return d.checkpoint(mayJournal)
}

// checkpoint makes the image durable, and then has the log let go of what that covers. It flushes the log too.
// The caller holds d.checkpointing.
func (d *Disk) checkpoint(policy sumsPolicy) (err error) {
	if err := d.failure(); err != nil {
		return err
	}
	log, m := d.log.Load(), wal.Marks{WrittenBack: 1}
	if log != nil {
		m = log.Marks()
	}
	d.inPlace.await()
	journalled := false
	if policy == mayJournal {
		journalled, err = d.journalSums()
	}
	if err == nil && !journalled {
		err = d.settleSums()
	}
	// The data has reached the disk already. So in this order the disk's later flushes have little to do.
	if err == nil {
		err = errors.Join(d.sync(d.files.Data), d.storeDirtyBits())
	}
	if err == nil && log != nil {
		err = d.fatal(log.Checkpoint(m))
	}
	if err == nil && !journalled {
		d.regions.clean.Store(int64(m.WrittenBack))
	}
	return err
}
