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
	zones, chunks := geometry.Count(size, e.geometry.Zone), geometry.Count(size, e.geometry.Chunk)
	e.zones.lastWrite = append(e.zones.lastWrite, make([]zoneWrite, int(zones)-len(e.zones.lastWrite))...)
	e.zones.unsealed.grow(zones)
	e.zones.blank.grow(zones)
	e.repair.suspect.grow(chunks)
	e.repair.sick.grow(chunks)
	e.changed = true
}
