package engine

import "github.com/sluice-storage/sluice/dataplane/geometry"

// Grow extends the volume with zeros. The host must have saved the size for the
// engine's successor. Each replica grows as it is greeted, so all are connected
// again, and one that is away grows when it returns.
func (e *Engine) Grow(size int64) {
	e.enter()
	defer e.leave()
	if size <= e.size || e.reader {
		return
	}
	for _, p := range e.peers {
		if p.link != nil {
			e.dropLink(p.link, "the volume has grown")
		}
	}
	e.size = size
	regions, extents := geometry.Count(size, e.geometry.Region), geometry.Count(size, e.geometry.Extent)
	e.regions.lastWrite = append(e.regions.lastWrite, make([]regionWrite, int(regions)-len(e.regions.lastWrite))...)
	e.regions.unsealed.grow(regions)
	e.regions.blank.grow(regions)
	e.repair.suspect.grow(extents)
	e.repair.sick.grow(extents)
	e.changed = true
}
