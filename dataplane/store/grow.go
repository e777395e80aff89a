package store

import (
	"bytes"
	"errors"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// Grow extends the replica with zeros, durably. Only Read, WriteBack and Drain may run beside it.
// The files have their length before the state names it, so a crash leaves either size.
func (d *Disk) Grow(size int64) error {
	if size <= d.meta.size {
		return nil
	}
	if err := checkVolumeSize(size, d.meta.region); err != nil {
		return err
	}
	// Only an empty log can grow.
	if err := d.Drain(); err != nil && !isFull(err) {
		return err
	}
	defer d.writingBack.begin().end()
	defer d.checkpointing.begin().end()
	had, regions := d.meta.regions(), geometry.Count(size, d.meta.region)
	blank := bytes.Repeat(le.AppendUint64(nil, uint64(geometry.Blank)), int(regions-had))
	if err := d.withRoom(func() error {
		return errors.Join(d.files.Meta.WriteAt(blank, generationsOffset+had*generationSize), d.files.Data.Grow(size), d.files.Sums.Grow(sumsSize(size)))
	}); err != nil {
		return err
	}
	if err := errors.Join(d.sync(d.files.Data), d.sync(d.files.Sums), d.sync(d.files.Meta)); err != nil {
		return err
	}
	if err := d.saveState(rememberingVersion, func(s *state) { s.size = size }); err != nil {
		return err
	}
	d.meta.size = size
	// The last region may have been short.
	d.regions.list[had-1].hasRoom.Store(false)
	d.regions.list = append(d.regions.list, make([]region, regions-had)...)
	for i := had; i < regions; i++ {
		d.regions.list[i].generation.Store(uint64(geometry.Blank))
	}
	return d.growLog()
}
