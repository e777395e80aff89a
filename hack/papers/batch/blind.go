package batch

import (
	"cmp"
	"slices"

	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// blind is a scheduler that goes by the jobs' order alone, and knows nothing of
// storage. A job that fails for space is tried again once another has succeeded,
// or nothing else is left.
type blind struct {
	workload
	// breadthFirst prefers the earliest stage, and otherwise the latest is preferred.
	breadthFirst bool
	lines        []*line
	lastID       pipeline.ID
}

// line is a pipeline. Its last stage is the extraction.
type line struct {
	number, stage int
	volume, task  pipeline.ID
	resting       bool
}

const blindCache pipeline.ID = 1

func (w workload) blind(breadthFirst bool) scheduler {
	b := &blind{workload: w, breadthFirst: breadthFirst, lastID: blindCache}
	for number := range w.pipelines {
		b.lines = append(b.lines, &line{number: number})
	}
	return b
}

func (b *blind) newID() pipeline.ID {
	b.lastID++
	return b.lastID
}

func (b *blind) observe(w pipeline.World) {
	succeeded := false
	for _, l := range b.lines {
		switch w.Tasks[l.task].State {
		case pipeline.Succeeded:
			l.stage, l.task, succeeded = l.stage+1, 0, true
		case pipeline.Failed:
			*l = line{number: l.number, resting: true}
		case pipeline.Running, pipeline.Interrupted:
		}
	}
	idle := !slices.ContainsFunc(b.lines, func(l *line) bool { return l.volume != 0 })
	for _, l := range b.lines {
		l.resting = l.resting && !succeeded && !idle
	}
	b.lines = slices.DeleteFunc(b.lines, func(l *line) bool { return l.stage > b.depth })
	slices.SortStableFunc(b.lines, func(x, y *line) int {
		if b.breadthFirst {
			return cmp.Compare(x.stage, y.stage)
		}
		return cmp.Compare(y.stage, x.stage)
	})
}

func (b *blind) Step(w pipeline.World) pipeline.Wanted {
	b.observe(w)
	var wanted pipeline.Wanted
	if b.batch > 0 {
		wanted.Caches = []pipeline.Cache{{ID: blindCache, Volume: oneCache}}
		for _, n := range w.Nodes {
			wanted.Caches[0].Nodes = append(wanted.Caches[0].Nodes, n.Name)
		}
	}
	busy := make([]int, b.nodes)
	for _, l := range b.lines {
		if l.task != 0 && l.stage < b.depth {
			busy[l.number%b.nodes]++
		}
	}
	for _, l := range b.lines {
		n, extract := l.number%b.nodes, l.stage == b.depth
		if l.task == 0 && !l.resting && (extract || busy[n] < w.Nodes[n].Slots) {
			if l.task = b.newID(); !extract {
				busy[n]++
			}
			if l.volume == 0 {
				l.volume = b.newID()
			}
		}
		if l.volume != 0 {
			wanted.Scratch = append(wanted.Scratch, pipeline.Scratch{ID: l.volume, Node: w.Nodes[n].Name})
		}
		if l.task == 0 {
			continue
		}
		task := pipeline.Task{ID: l.task, Index: l.stage, Extract: extract, Node: w.Nodes[n].Name, Mounts: []pipeline.Mount{{ID: l.volume}}}
		if b.batch > 0 && !extract {
			task.Mounts = append(task.Mounts, pipeline.Mount{ID: blindCache})
		}
		wanted.Tasks = append(wanted.Tasks, task)
	}
	return wanted
}
