package pipeline

import "slices"

// loss is the volumes whose data is gone, and the steps whose attempts were cut short.
type loss struct {
	volumes, steps []int
}

// repair takes a pipeline back as little as it can: either it stays on its
// node with the volumes that are left, or it goes on from its copy.
func (o observer) repair(p *pipeline, l loss) {
	p.making = nil
	everything := loss{volumes: o.g.scratchVolumes(), steps: l.steps}
	before := *p
	best := o.g.rollBack(&before, l, nil)
	// With earlier jobs to run beside the volumes that are left, it may need
	// more than it had claimed.
	*p = best.pipeline
	if p.node != "" && o.g.claimOf(p.done, p.holds).exceeds(o.g.claimOf(before.done, before.holds)) {
		if s := o.survey(o.World); !s.byName[p.node].safe() || !s.withinQuota(0) {
			best = o.g.rollBack(&before, everything, nil)
		}
	}
	if before.kept != nil {
		if copied := o.g.rollBack(&before, everything, before.kept); copied.undone+copied.stopped < best.undone+best.stopped {
			best = copied
		}
	}
	*p = best.pipeline
	o.jobsDone -= best.undone
	o.extracted -= best.recalled
	o.reruns += best.undone + best.stopped
}

// rollback finds what a loss undoes. It keeps four rules:
//
//   - A volume that is reset needs the writes of every job that mounted it and
//     is an ancestor of a step that will mount it. Those jobs run again.
//   - A job that was running on a volume that is reset runs again.
//   - A job that runs again must not find what it wrote before, so all its
//     volumes are reset.
//   - A job need not write the same twice. So what was made from its earlier run is
//     outdated: no step may read it, and a file of it that is at home is sent again.
//
// A step that base holds is never undone.
type rollback struct {
	g    *Graph
	from *pipeline
	base *checkpoint
	// running and again are by step, reset by volume.
	running, again, reset []bool
	// traced marks, for each volume that is reset, the steps whose ancestors have been looked at.
	traced [][]bool
	// outdated has the steps whose descendants have been told that a volume's data is outdated.
	outdated map[stepVolume]bool
}

type stepVolume struct{ step, volume int }

// rolledBack is a pipeline after a loss, with the count of the finished and
// the running jobs that the loss cost, and of the files to be sent again.
type rolledBack struct {
	pipeline                  pipeline
	undone, stopped, recalled int
}

// rollBack leaves p as it is. With a base, the loss must be of every volume.
func (g *Graph) rollBack(p *pipeline, l loss, base *checkpoint) rolledBack {
	b := rollback{
		g: g, from: p, base: base,
		running: make([]bool, len(g.steps)), again: make([]bool, len(g.steps)),
		reset: make([]bool, len(g.users)), traced: make([][]bool, len(g.users)), outdated: map[stepVolume]bool{},
	}
	for _, t := range p.tasks {
		b.running[t.step] = t.phase != allotted && !g.steps[t.step].extract
	}
	for _, v := range l.volumes {
		b.resetVolume(v)
	}
	for _, s := range l.steps {
		if b.running[s] {
			b.runAgain(s)
		}
	}
	return b.apply(l)
}

func (b *rollback) resetVolume(v int) {
	if b.reset[v] {
		return
	}
	b.reset[v], b.traced[v] = true, make([]bool, len(b.g.steps))
	for _, user := range b.g.users[v] {
		if b.running[user] {
			b.runAgain(user)
		}
		if !b.from.done[user] {
			b.trace(v, user)
		}
	}
}

func (b *rollback) runAgain(step int) {
	if b.again[step] {
		return
	}
	b.again[step] = true
	for _, v := range b.g.steps[step].scratch {
		b.resetVolume(v)
		b.trace(v, step)
		b.outdate(v, step)
	}
}

func (b *rollback) copied(step int) bool { return b.base != nil && b.base.done[step] }

// outdate follows what a step wrote to v into its descendants. A finished job that
// has read it runs again only if that leads on to a file at home or to a step that is to come.
func (b *rollback) outdate(v, step int) {
	if b.outdated[stepVolume{step, v}] {
		return
	}
	b.outdated[stepVolume{step, v}] = true
	for _, child := range b.g.steps[step].children {
		switch reader := b.g.steps[child]; {
		case b.copied(child) || !slices.Contains(reader.scratch, v):
		case !b.from.done[child]:
			b.resetVolume(v)
		case reader.extract:
			b.runAgain(child)
		default:
			for _, written := range reader.scratch {
				b.outdate(written, child)
			}
		}
		b.outdate(v, child)
	}
}

// trace runs again the ancestors of a step that wrote to v.
func (b *rollback) trace(v, step int) {
	if b.traced[v][step] {
		return
	}
	b.traced[v][step] = true
	for _, parent := range b.g.steps[step].parents {
		if b.from.done[parent] && !b.copied(parent) && slices.Contains(b.g.steps[parent].scratch, v) {
			b.runAgain(parent)
		}
		b.trace(v, parent)
	}
}

func (b *rollback) apply(l loss) rolledBack {
	var result rolledBack
	p := *b.from
	p.done, p.disks, p.advanced = slices.Clone(p.done), slices.Clone(p.disks), false
	p.tasks = slices.DeleteFunc(slices.Clone(p.tasks), func(t task) bool {
		return slices.Contains(l.steps, t.step) || slices.ContainsFunc(b.g.steps[t.step].scratch, func(v int) bool { return b.reset[v] })
	})
	for s, again := range b.again {
		switch {
		case !again:
		case p.done[s]:
			p.done[s] = false
			if b.g.steps[s].extract {
				result.recalled++
			} else {
				result.undone++
			}
			if p.kept != nil && p.kept.done[s] {
				p.kept = nil
			}
		default:
			result.stopped++
		}
	}
	for v, reset := range b.reset {
		if reset {
			p.disks[v] = disk{}
		}
	}
	if c := b.base; c != nil {
		p.node, p.work, p.kept = c.node, c.work, nil
		for v, id := range c.disks {
			p.disks[v] = disk{id: id, made: id != 0}
		}
	}
	b.g.free(&p)
	result.pipeline = p
	return result
}
