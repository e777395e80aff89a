package store

import (
	"bytes"
	"errors"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// Grow extends the replica with zeros, durably. Only Read may run beside it.
// The files have their room before the state names it, so a crash leaves either size.
func (d *Disk) Grow(size int64) error {
	if size <= d.meta.size {
		return nil
	}
	if err := checkVolumeSize(size, d.meta.region); err != nil {
		return err
	}
	had, regions := d.meta.regions(), geometry.Count(size, d.meta.region)
	blank := bytes.Repeat(le.AppendUint64(nil, uint64(geometry.Blank)), int(regions-had))
	extend := func(allocate bool) error {
		return errors.Join(d.files.Meta.WriteAt(blank, generationsOffset+had*generationSize), d.files.Data.Grow(size, false), d.files.Sums.Grow(sumsSize(size), allocate))
	}
	err := extend(true)
	if isFull(err) {
		// The volume's I/O waits for this. Without their room, checksums can be refused as data can.
		d.makeRoom(err)
		err = extend(false)
	}
	if err != nil {
		return err
	}
	if err := errors.Join(d.sync(d.files.Data), d.sync(d.files.Sums), d.sync(d.files.Meta)); err != nil {
		return err
	}
	if err := d.saveState(func(s *state) { s.size = size }); err != nil {
		return err
	}
	d.meta.size = size
	d.regions = append(d.regions, make([]region, regions-had)...)
	for i := had; i < regions; i++ {
		d.regions[i].generation.Store(uint64(geometry.Blank))
	}
	return nil
}
