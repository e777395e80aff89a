package replication

import (
	"cmp"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/hotspot"
)

// As in a real cluster, use is known only from periodic reports that name a few volumes.
const (
	reportEvery     = 10 * time.Second
	reportedVolumes = 8
)

// A scheme is which of the decisions are made.
type scheme int

const (
	// static never copies.
	static scheme = iota
	// paper runs Rep.
	paper
	// sluice runs what the controller does: Rebid, Shed and Cool.
	sluice
)

type policy struct {
	hotspot.Config
	scheme      scheme
	maxReplicas int
	// pinned keeps each reader where it began, as the paper does.
	pinned bool
}

// control is the work of the agents and the controller, once for each report.
func (c *cluster) control() {
	if c.scheme == static {
		return
	}
	c.grown = slices.DeleteFunc(c.grown, func(v *volume) bool { return !c.maintain(v) })
	for _, b := range c.backends {
		c.report(b)
	}
	for _, b := range c.backends {
		if !c.pinned {
			c.rebid(b)
		}
		if !c.Crowded(b.Backend.Backend) {
			b.CrowdedSince = time.Time{}
			continue
		}
		if b.CrowdedSince.IsZero() {
			b.CrowdedSince = c.now
		}
		c.shed(b)
	}
}

func (c *cluster) report(b *backend) {
	slices.SortStableFunc(b.loaded, func(x, y *replica) int { return cmp.Compare(y.reserved(), x.reserved()) })
	if c.scheme == sluice {
		b.Load.Measured = min(b.Load.Reserved, b.Bandwidth)
		for i, r := range b.loaded {
			r.reported = 0
			if i < reportedVolumes && len(r.readers) > 0 {
				r.reported = r.reserved() * b.Load.Measured / b.Load.Reserved
			}
		}
	}
	b.loaded = slices.DeleteFunc(b.loaded, func(r *replica) bool { return len(r.readers) == 0 })
}

func (c *cluster) rebid(b *backend) {
	if !c.Crowded(b.Backend.Backend) {
		return
	}
	for _, r := range b.loaded[:min(len(b.loaded), reportedVolumes)] {
		transfers, _ := c.Rebid(c.now, c.view(r.volume))
		for _, t := range transfers {
			moved := r.volume.on(t.From).readers[0]
			moved.leave()
			moved.join(r.volume.on(t.To))
		}
	}
}

func (c *cluster) shed(source *backend) {
	decide, loaded := c.Rep, source.loaded
	if c.scheme == sluice {
		decide, loaded = c.Shed, loaded[:min(len(loaded), reportedVolumes)]
	}
	volumes := map[string]*volume{}
	var views []hotspot.Volume
	for _, r := range loaded {
		volumes[r.volume.name], views = r.volume, append(views, c.view(r.volume))
	}
	backends := make([]hotspot.Backend, len(c.backends))
	for i, b := range c.backends {
		backends[i] = b.Backend
	}
	for _, made := range decide(c.now, source.Backend, views, backends, c.random) {
		v, to := volumes[made.Volume], c.named[made.To]
		v.memory = made.Memory
		v.replicas = append(v.replicas, &replica{
			volume: v, backend: to, source: v.on(source.Name), syncedAt: c.now.Add(v.copyTime()), move: made.Move,
		})
		if !slices.Contains(c.grown, v) {
			c.grown = append(c.grown, v)
		}
		c.count(source, 1)
		c.count(to, 1)
		c.copies++
	}
}

func (c *cluster) count(b *backend, copies int) {
	b.copies += copies
	b.Copying, b.LastCopy = b.copies > 0, c.now
}

// maintain ends a volume's copies and removes the replicas that it gives up. It
// reports whether the volume needs more of that.
func (c *cluster) maintain(v *volume) bool {
	for _, r := range v.replicas {
		if r.source != nil && !c.now.Before(r.syncedAt) {
			c.count(r.source.backend, -1)
			c.count(r.backend, -1)
			r.source.leaving, r.source = r.source.leaving || r.move, nil
		}
	}
	if c.scheme == sluice {
		cooling := c.Cool(c.now, c.view(v))
		if v.memory = cooling.Memory; cooling.Drop != "" {
			v.on(cooling.Drop).leaving = true
		}
		for _, r := range v.replicas {
			if r.leaving && !c.pinned {
				c.vacate(r)
			}
		}
	}
	v.replicas = slices.DeleteFunc(v.replicas, func(r *replica) bool { return r.leaving && len(r.readers) == 0 })
	return len(v.replicas) > firstReplicas
}

// vacate sends a replica's readers to the others, as far as those have room.
func (c *cluster) vacate(r *replica) {
	for len(r.readers) > 0 {
		winner := c.award(r.volume)
		if winner == nil {
			return
		}
		moved := r.readers[0]
		moved.leave()
		moved.join(winner)
	}
}
