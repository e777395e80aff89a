package pipeline

import (
	"fmt"
	"maps"
	"path"
	"slices"
)

const (
	// These bound the record, and so the time of a pass, however many pipelines there are.
	maxUnderWay = 1_000
	maxEntries  = 10_000 // volumes and extractions of the pipelines under way
	maxTasks    = 5_000
)

// Graph is a valid workflow.
type Graph struct {
	spec Spec
	// steps are the jobs and extractions of one pipeline, each after its
	// parents. A pipeline can always finish by running them in this order.
	steps []step
	// users lists, for each volume, the steps that mount it, in order.
	users [][]int
	// oneJobsCaches is the most cache that one job needs, and allCaches what all need together.
	oneJobsCaches, allCaches int64
	// whole is the claim of a pipeline that has not begun.
	whole claim
	// window is how many pipelines may be under way.
	window int
}

type step struct {
	index           int
	extract         bool
	parents         []int
	children        []int
	scratch, caches []int
	cacheBytes      int64
}

// Compile checks a workflow. Its error is a message for the workflow's author.
func Compile(spec Spec) (*Graph, error) {
	if err := spec.checkLimits(); err != nil {
		return nil, err
	}
	volumes, err := indexNames("volume", spec.Volumes, func(v VolumeSpec) string { return v.Name })
	if err != nil {
		return nil, err
	}
	for _, v := range spec.Volumes {
		if err := v.check(); err != nil {
			return nil, err
		}
	}
	steps, err := spec.jobSteps(volumes)
	if err != nil {
		return nil, err
	}
	extractions, err := spec.extractSteps(volumes, usersOf(steps, len(volumes)))
	if err != nil {
		return nil, err
	}
	if steps, err = spec.ordered(append(steps, extractions...)); err != nil {
		return nil, err
	}

	g := &Graph{spec: spec, steps: steps, users: usersOf(steps, len(volumes))}
	g.window = min(maxUnderWay, maxEntries/max(1, len(spec.Volumes)+len(spec.Extracts)))
	for _, s := range steps {
		g.oneJobsCaches = max(g.oneJobsCaches, s.cacheBytes)
	}
	for v, volume := range spec.Volumes {
		if volume.Cache && len(g.users[v]) > 0 {
			g.allCaches += volume.Size
		}
	}
	g.whole = g.claimOf(make([]bool, len(steps)), func(int) bool { return false })
	return g, nil
}

// Fits refuses a workflow with a job that needs more than the largest node can ever hold.
func (g *Graph) Fits(largest int64) error {
	if g.whole.withCaches <= largest {
		return nil
	}
	at := g.whole.at
	var held []string
	for v, users := range g.users {
		volume := g.spec.Volumes[v]
		between := len(users) > 0 && users[0] <= at && at <= users[len(users)-1]
		if volume.Cache && slices.Contains(users, at) || !volume.Cache && between {
			held = append(held, fmt.Sprintf("%q (%s)", volume.Name, quantity(volume.Size)))
		}
	}
	return fmt.Errorf("%s can never fit: it needs %s on one node, for %s, and the largest node has %s. Lower the sizes, or add a larger backend",
		g.describe(at), quantity(g.whole.withCaches), listed(held, ", "), quantity(largest))
}

func (g *Graph) describe(at int) string {
	s := g.steps[at]
	if s.extract {
		return fmt.Sprintf("the extraction of %q", g.spec.Extracts[s.index].File)
	}
	return fmt.Sprintf("job %q", g.spec.Jobs[s.index].Name)
}

func (g *Graph) size(volume int) int64 { return g.spec.Volumes[volume].Size }

func (g *Graph) scratchVolumes() []int {
	var all []int
	for v, volume := range g.spec.Volumes {
		if !volume.Cache {
			all = append(all, v)
		}
	}
	return all
}

func (s Spec) jobSteps(volumes map[string]int) ([]step, error) {
	jobs, err := indexNames("job", s.Jobs, func(j JobSpec) string { return j.Name })
	if err != nil {
		return nil, err
	}
	steps := make([]step, len(s.Jobs))
	for i, job := range s.Jobs {
		st := step{index: i}
		for _, name := range job.Parents {
			parent, known := jobs[name]
			if !known {
				return nil, fmt.Errorf("job %q has the unknown parent %q: name one of the workflow's jobs", job.Name, name)
			}
			st.parents = append(st.parents, parent)
		}
		mounted := map[string]string{}
		for _, name := range slices.Sorted(maps.Keys(job.Mounts)) {
			v, known := volumes[name]
			if !known {
				return nil, fmt.Errorf("job %q mounts the unknown volume %q: declare it under volumes", job.Name, name)
			}
			if err := checkMountPoint(job.Mounts[name]); err != nil {
				return nil, fmt.Errorf("job %q, mount of volume %q: %w", job.Name, name, err)
			}
			point := path.Clean(job.Mounts[name])
			if other, taken := mounted[point]; taken {
				return nil, fmt.Errorf("job %q mounts both %q and %q at %q: give each a path of its own", job.Name, other, name, point)
			}
			mounted[point] = name
			if s.Volumes[v].Cache {
				st.caches = append(st.caches, v)
				st.cacheBytes += s.Volumes[v].Size
			} else {
				st.scratch = append(st.scratch, v)
			}
		}
		steps[i] = st
	}
	return steps, nil
}

func (s Spec) extractSteps(volumes map[string]int, users [][]int) ([]step, error) {
	steps := make([]step, len(s.Extracts))
	for i, e := range s.Extracts {
		v, known := volumes[e.Volume]
		switch {
		case !known:
			return nil, fmt.Errorf("extract of %q names the unknown volume %q: declare it under volumes", e.File, e.Volume)
		case s.Volumes[v].Cache:
			return nil, fmt.Errorf("extract of %q names the cache volume %q: name a scratch volume", e.File, e.Volume)
		case len(users[v]) == 0:
			return nil, fmt.Errorf("extract of %q names volume %q, which no job mounts: mount it in the job that writes the file", e.File, e.Volume)
		}
		if err := e.check(s.Pipelines); err != nil {
			return nil, err
		}
		steps[i] = step{index: i, extract: true, parents: users[v], scratch: []int{v}}
	}
	return steps, nil
}

func usersOf(steps []step, volumes int) [][]int {
	users := make([][]int, volumes)
	for i, s := range steps {
		for _, v := range slices.Concat(s.scratch, s.caches) {
			users[v] = append(users[v], i)
		}
	}
	return users
}

// ordered puts each step after its parents. It goes depth first, and extracts
// as early as it can, so that few volumes are held at once. The record counts
// steps in this order, so it must never change.
func (s Spec) ordered(steps []step) ([]step, error) {
	children := make([][]int, len(steps))
	unmet := make([]int, len(steps))
	var stack []int
	// Of the steps that become ready together, the last pushed goes first.
	push := func(i int) {
		unmet[i] = len(steps[i].parents)
		for _, parent := range steps[i].parents {
			children[parent] = append(children[parent], i)
		}
		if unmet[i] == 0 {
			stack = append(stack, i)
		}
	}
	for i := len(s.Jobs) - 1; i >= 0; i-- {
		push(i)
	}
	for i := len(steps) - 1; i >= len(s.Jobs); i-- {
		push(i)
	}

	position := make([]int, len(steps))
	order := make([]step, 0, len(steps))
	for len(stack) > 0 {
		i := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		position[i] = len(order)
		next := steps[i]
		next.parents = make([]int, len(next.parents))
		for k, parent := range steps[i].parents {
			next.parents[k] = position[parent]
			order[position[parent]].children = append(order[position[parent]].children, position[i])
		}
		order = append(order, next)
		for _, child := range children[i] {
			if unmet[child]--; unmet[child] == 0 {
				stack = append(stack, child)
			}
		}
	}
	if len(order) < len(steps) {
		return nil, s.cycle(steps, unmet)
	}
	return order, nil
}

// cycle names a cycle among the jobs that still have unmet parents.
func (s Spec) cycle(steps []step, unmet []int) error {
	var names []string
	visited := map[int]int{}
	for i := slices.IndexFunc(unmet, func(n int) bool { return n > 0 }); ; {
		names = append(names, fmt.Sprintf("%q", s.Jobs[i].Name))
		if first, again := visited[i]; again {
			return fmt.Errorf("the jobs form a cycle: %s. Remove one of these parents", listed(names[first:], " waits for "))
		}
		visited[i] = len(names) - 1
		parents := steps[i].parents
		i = parents[slices.IndexFunc(parents, func(p int) bool { return unmet[p] > 0 })]
	}
}
