package pipeline

import (
	"math"
	"slices"
	"time"
)

// minCopyTimeout is how long a copy may take however little is at stake.
const minCopyTimeout = 30 * time.Second

// checkpoint is a copy, on another node, of all the disks that a pipeline held
// at a moment when none of its tasks ran.
type checkpoint struct {
	node  string
	done  []bool
	disks []ID // by volume
	work  time.Duration
	// began counts from the run's beginning.
	began time.Duration
}

func (c *checkpoint) holds(volume int) bool { return c.disks[volume] != 0 }

// history is what has been measured.
type history struct {
	began time.Time
	// losses counts the times that a node has lost data.
	losses                         int
	jobTime, extractTime, copyTime mean
}

type mean struct {
	count int
	value time.Duration
}

func (m *mean) add(d time.Duration) {
	m.count++
	m.value += (d - m.value) / time.Duration(m.count)
}

func (h *history) age(now time.Time) time.Duration { return max(0, now.Sub(h.began)) }

// stake is the run time that the loss of the pipeline's node would waste.
func (p *pipeline) stake() time.Duration {
	if p.kept != nil {
		return p.work - p.kept.work
	}
	return p.work
}

func (o observer) noteCopies(p *pipeline) {
	lost := func(c *checkpoint, made bool) bool {
		return slices.ContainsFunc(c.disks, func(id ID) bool { return id != 0 && o.lost(c.node, disk{id, made}) })
	}
	if p.kept != nil && lost(p.kept, true) {
		p.kept = nil
	}
	c := p.making
	if c == nil {
		return
	}
	took := max(0, o.age(o.Now)-c.began)
	switch {
	case lost(c, false):
	case !slices.ContainsFunc(c.disks, func(id ID) bool { return id != 0 && o.Volumes[id].State != Ready }):
		p.kept = c
		o.copies++
		o.copyTime.add(took)
	case took > max(p.stake(), minCopyTimeout):
		// It has cost more than it could ever save.
		o.copyTime.add(took)
	default:
		return
	}
	p.making = nil
}

// startCopies copies the pipelines that have just finished a job, where it pays.
func (r *Run) startCopies(s *space, now time.Time) {
	measuring := slices.ContainsFunc(r.active, func(p *pipeline) bool { return p.making != nil })
	for _, p := range r.active {
		if !p.advanced || p.node == "" || len(p.tasks) > 0 || s.byName[p.node].Away {
			continue
		}
		switch r.g.spec.Copying {
		case CopyNever:
			continue
		case CopyWhenWorthIt:
			// A copy costs nothing until one has been timed, and one is enough for that.
			if r.copyTime.count == 0 && measuring || r.saving(p, len(s.byName), now) <= r.copyTime.value.Seconds() {
				continue
			}
		case CopyAlways:
		}
		measuring = r.startCopy(p, s, now) || measuring
	}
}

// saving is the seconds that a copy is expected to save: the run time at stake,
// times the chance that the node loses it before the pipeline ends.
func (r *Run) saving(p *pipeline, nodes int, now time.Time) float64 {
	var exposed float64
	for i, s := range r.g.steps {
		switch {
		case p.done[i]:
		case s.extract:
			exposed += r.extractTime.value.Seconds()
		default:
			exposed += r.jobTime.value.Seconds()
		}
	}
	// One more loss than has been seen is counted, since a short time without
	// one says little.
	betweenLosses := float64(nodes) * max(r.age(now), time.Second).Seconds() / float64(r.losses+1)
	return p.stake().Seconds() * -math.Expm1(-exposed/betweenLosses)
}

// startCopy claims, beside the copy, all that the pipeline needs to finish
// there. So it can go on from the copy at once, and waits for no space.
func (r *Run) startCopy(p *pipeline, s *space, now time.Time) bool {
	h := r.g.holding("", p.done, p.holds)
	var best *site
	for _, n := range s.members {
		if n.Name != p.node && n.open() && n.spare() >= h.claim.scratch && s.free(n) >= h.bytes &&
			(best == nil || n.copyLoad() < best.copyLoad()) {
			best = n
		}
	}
	if best == nil || !s.withinQuota(h.claim.scratch) {
		return false
	}
	c := &checkpoint{node: best.Name, done: slices.Clone(p.done), disks: make([]ID, len(p.disks)), work: p.work, began: r.age(now)}
	for v := range p.disks {
		if p.holds(v) {
			c.disks[v] = r.newID()
		}
	}
	p.making = c
	best.add(h)
	s.occupy(s.byName[p.node], false)
	return true
}

// copyLoad spreads copies, so that the pipelines of a lost node do not all go on on one other.
func (n *site) copyLoad() float64 { return float64(n.claimants) / float64(max(1, n.Slots)) }
