package pipeline

import (
	"slices"
	"time"
)

// Run is a workflow under way. All of it is in its record.
type Run struct {
	g      *Graph
	lastID ID
	// begun counts the pipelines that have begun, which they do in order. One
	// of those that is not in active has ended.
	begun  int
	active []*pipeline
	// caches holds, for each volume, its ID if it is an open cache.
	caches []ID

	// stalled is the run's age when it was found to need room that others have taken, or 0.
	stalled time.Duration

	failed, jobsDone, reruns, extracted, copies int
	failures                                    []Failure
	history
}

type pipeline struct {
	number int
	// node is where its disks are. It is empty exactly when it has none.
	node string
	// done is by step. If a step is not done, each of its done ancestors that
	// shares a volume with it has its writes in that volume's disk.
	done  []bool
	disks []disk // by volume
	tasks []task
	// work is the run time that went into the disks.
	work time.Duration
	// kept is the last whole copy, and making the next. Every step that was done
	// in kept is still done. No task runs while a copy is being made.
	kept, making *checkpoint
	// strikes holds a step once for each failed attempt since it last succeeded.
	strikes []int
	// These last for one pass: a job has just finished, or has failed for good.
	advanced, failed bool
}

type disk struct {
	id   ID
	made bool
}

type task struct {
	id    ID
	step  int
	phase phase
}

type phase int

const (
	allotted phase = iota // its volumes are being made
	released              // it has been wanted, so it may have written
	seen                  // it has existed, so its absence means that it was removed
)

func (g *Graph) newPipeline(number int) *pipeline {
	return &pipeline{number: number, done: make([]bool, len(g.steps)), disks: make([]disk, len(g.users))}
}

func (p *pipeline) holds(volume int) bool { return p.disks[volume].id != 0 }

func (r *Run) newID() ID {
	r.lastID++
	return r.lastID
}

// Step takes in what has happened, and decides what should exist now.
func (r *Run) Step(w World) Wanted {
	if r.began.IsZero() {
		r.began = w.Now.Truncate(time.Millisecond)
	}
	r.observe(w)
	if r.finished() {
		// Until now a cache was closed only for its space, as a rerun may read any.
		clear(r.caches)
	}
	s := r.survey(w)
	r.startCopies(s, w.Now)
	waiting := r.schedule(s)
	r.breakStall(s, w)
	r.release(w)
	wanted := r.wanted(s)
	wanted.Waiting = waiting
	return wanted
}

func (r *Run) finished() bool { return r.begun == r.g.spec.Pipelines && len(r.active) == 0 }

// release lets each task run once its volumes are ready.
func (r *Run) release(w World) {
	for _, p := range r.active {
		for i, t := range p.tasks {
			s := r.g.steps[t.step]
			if t.phase == allotted &&
				!slices.ContainsFunc(s.scratch, func(v int) bool { return !p.disks[v].made }) &&
				!slices.ContainsFunc(s.caches, func(v int) bool { return w.Volumes[r.caches[v]].State != Ready }) {
				p.tasks[i].phase = released
			}
		}
	}
}

func (r *Run) wanted(s *space) Wanted {
	var w Wanted
	for v, id := range r.caches {
		if id != 0 {
			w.Caches = append(w.Caches, Cache{ID: id, Volume: v, Nodes: s.peers()})
		}
	}
	for _, p := range r.active {
		for v, d := range p.disks {
			if d.id != 0 {
				w.Scratch = append(w.Scratch, Scratch{ID: d.id, Pipeline: p.number, Volume: v, Node: p.node, Made: d.made})
			}
			if c := p.kept; c != nil && c.holds(v) {
				w.Scratch = append(w.Scratch, Scratch{ID: c.disks[v], Pipeline: p.number, Volume: v, Node: c.node, Made: true})
			}
			if c := p.making; c != nil && c.holds(v) {
				w.Scratch = append(w.Scratch, Scratch{ID: c.disks[v], Pipeline: p.number, Volume: v, Node: c.node, From: d.id})
			}
		}
		for _, t := range p.tasks {
			if t.phase != allotted {
				w.Tasks = append(w.Tasks, r.taskOf(p, t))
			}
		}
	}
	return w
}

func (r *Run) taskOf(p *pipeline, t task) Task {
	s := r.g.steps[t.step]
	task := Task{ID: t.id, Pipeline: p.number, Index: s.index, Extract: s.extract}
	for _, v := range s.scratch {
		task.Node = p.node
		task.Mounts = append(task.Mounts, Mount{v, p.disks[v].id})
	}
	for _, v := range s.caches {
		task.Mounts = append(task.Mounts, Mount{v, r.caches[v]})
	}
	return task
}

// Progress counts what has been done so far.
func (r *Run) Progress() Progress {
	return Progress{
		Succeeded: r.begun - len(r.active) - r.failed,
		Failed:    r.failed,
		Jobs:      r.g.spec.Pipelines * len(r.g.spec.Jobs),
		JobsDone:  r.jobsDone,
		Reruns:    r.reruns,
		Extracted: r.extracted,
		Copies:    r.copies,
		Failures:  slices.Clone(r.failures),
		Finished:  r.finished(),
	}
}

// Promised returns, for each node, the bytes that pipelines under way may yet
// need there in order to finish. Another workflow must leave them alone.
func (r *Run) Promised() map[string]int64 {
	promised := map[string]int64{}
	for _, p := range r.active {
		for _, h := range r.g.holdings(p) {
			promised[h.node] += h.claim.scratch
		}
		// Until a disk is made, others may not see the space that it takes.
		for v, d := range p.disks {
			if d.made {
				promised[p.node] -= r.g.size(v)
			}
			if p.kept != nil && p.kept.holds(v) {
				promised[p.kept.node] -= r.g.size(v)
			}
		}
	}
	if unopened := r.g.oneJobsCaches - r.cacheBytes(); unopened > 0 {
		for node := range promised {
			promised[node] += unopened
		}
	}
	return promised
}
