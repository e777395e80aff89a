package batch

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

const (
	mb = 1 << 20
	// Bytes a second. The paper's cluster had 100 Mbit/s Ethernet.
	homeRate, peerRate, diskRate = 1 * mb, 10 * mb, 30 * mb
	// outputSize is what each pipeline sends home.
	outputSize = 100 << 10
)

func transfer(bytes, rate int64) time.Duration {
	return time.Duration(float64(bytes) / float64(rate) * float64(time.Second))
}

// scheduler is Sluice's, or one to compare it with.
type scheduler interface {
	Step(pipeline.World) pipeline.Wanted
}

// outcome is what one run cost.
type outcome struct {
	took                        time.Duration
	homeBytes                   int64
	failedForSpace, copies, ran int
}

// cluster does what a scheduler wants, in simulated time.
type cluster struct {
	workload
	outcome
	pipeline.World
	// due is when each task or copy next needs attention.
	due    map[pipeline.ID]time.Time
	jobs   map[pipeline.ID]*job
	caches map[pipeline.ID]*cache
	// linkFree is when the link to home will have carried all that it has been given.
	linkFree time.Time
}

type job struct {
	pipeline.Task
	began time.Time
	node  int
	cache *cache
	// read counts its blocks, and worked is set once only its end is left.
	read           int
	worked, noRoom bool
}

func simulate(w workload, s scheduler, seed uint64) outcome {
	began := time.Unix(1e9, 0)
	c := &cluster{
		workload: w,
		World:    pipeline.World{Now: began, Volumes: map[pipeline.ID]pipeline.VolumeStatus{}, Tasks: map[pipeline.ID]pipeline.TaskStatus{}},
		due:      map[pipeline.ID]time.Time{}, jobs: map[pipeline.ID]*job{}, caches: map[pipeline.ID]*cache{},
	}
	for n := range w.nodes {
		c.Nodes = append(c.Nodes, pipeline.Node{Name: fmt.Sprint("node-", n), Room: w.storage / int64(w.nodes), Slots: workers / w.nodes})
	}
	rng := rand.New(rand.NewPCG(seed, 0))
	nextLoss := func() time.Time { return c.Now.Add(time.Duration(rng.ExpFloat64() * float64(w.betweenLosses))) }
	loss := nextLoss()
	for changed := true; ; {
		for changed {
			changed = c.obey(s.Step(c.World))
		}
		if len(c.due) == 0 {
			break
		}
		var next pipeline.ID
		for id, at := range c.due {
			if next == 0 || at.Before(c.due[next]) || at.Equal(c.due[next]) && id < next {
				next = id
			}
		}
		if w.betweenLosses > 0 && loss.Before(c.due[next]) {
			c.Now = loss
			node := c.Nodes[rng.IntN(w.nodes)].Name
			for id, v := range c.Volumes {
				if v.Node == node {
					v.State = pipeline.Lost
					c.Volumes[id] = v
				}
			}
			loss, changed = nextLoss(), true
			continue
		}
		c.Now = c.due[next]
		changed = c.attend(next)
	}
	if c.ran < w.pipelines*w.depth {
		panic(fmt.Sprintf("the scheduler is stuck after %d jobs of %+v", c.ran, w))
	}
	c.took = c.Now.Sub(began)
	return c.outcome
}

// obey reports whether it changed anything.
func (c *cluster) obey(w pipeline.Wanted) bool {
	wanted := map[pipeline.ID]bool{}
	for _, s := range w.Scratch {
		wanted[s.ID] = true
	}
	for _, cache := range w.Caches {
		wanted[cache.ID] = true
	}
	for _, t := range w.Tasks {
		wanted[t.ID] = true
	}
	before := len(c.Volumes) + len(c.Tasks)
	keep(c.Volumes, wanted)
	keep(c.Tasks, wanted)
	keep(c.due, wanted)
	keep(c.jobs, wanted)
	keep(c.caches, wanted)
	kept := len(c.Volumes) + len(c.Tasks)

	for _, cache := range w.Caches {
		if c.caches[cache.ID] == nil {
			share := c.cacheShare(cache.Volume)
			c.caches[cache.ID] = newCache(cache.Nodes, share)
			c.Volumes[cache.ID] = pipeline.VolumeStatus{State: pipeline.Ready, Size: share}
		}
	}
	for _, s := range w.Scratch {
		if _, exists := c.Volumes[s.ID]; exists {
			continue
		}
		v := pipeline.VolumeStatus{State: pipeline.Ready, Node: s.Node, Size: c.scratch}
		if c.used(s.Node)+v.Size > c.Nodes[0].Room {
			// It exists, as a thin volume would, but a job cannot fill it.
			v.Size = 0
		}
		if s.From != 0 {
			v.State, c.due[s.ID] = pipeline.Making, c.Now.Add(transfer(c.scratch, peerRate))
		}
		c.Volumes[s.ID] = v
	}
	for _, t := range w.Tasks {
		if _, exists := c.Tasks[t.ID]; !exists {
			c.start(t)
		}
	}
	return kept != before || kept != len(c.Volumes)+len(c.Tasks)
}

func keep[V any](m map[pipeline.ID]V, wanted map[pipeline.ID]bool) {
	maps.DeleteFunc(m, func(id pipeline.ID, _ V) bool { return !wanted[id] })
}

func (c *cluster) used(node string) (bytes int64) {
	for _, v := range c.Volumes {
		if v.Node == node || v.Node == "" {
			bytes += v.Size
		}
	}
	return bytes
}

func (c *cluster) start(t pipeline.Task) {
	j := &job{Task: t, began: c.Now, node: slices.IndexFunc(c.Nodes, func(n pipeline.Node) bool { return n.Name == t.Node })}
	c.jobs[t.ID], c.Tasks[t.ID], c.due[t.ID] = j, pipeline.TaskStatus{}, c.Now
	for _, m := range t.Mounts {
		if cache := c.caches[m.ID]; cache != nil {
			j.cache = cache
		} else if c.Volumes[m.ID].Size == 0 {
			j.noRoom = true
		}
	}
}

// cross sends bytes over the link to home, and returns when they are through.
func (c *cluster) cross(at time.Time, bytes int64) time.Time {
	if at.After(c.linkFree) {
		c.linkFree = at
	}
	c.linkFree = c.linkFree.Add(transfer(bytes, homeRate))
	c.homeBytes += bytes
	return c.linkFree
}

// attend takes a task or a copy one step on, and reports whether it has ended.
func (c *cluster) attend(id pipeline.ID) bool {
	j := c.jobs[id]
	switch {
	case j == nil:
		v := c.Volumes[id]
		v.State = pipeline.Ready
		c.Volumes[id] = v
		c.copies++
	case j.worked && j.noRoom:
		c.Tasks[id] = pipeline.TaskStatus{State: pipeline.Failed}
		c.failedForSpace++
	case j.worked:
		c.Tasks[id] = pipeline.TaskStatus{State: pipeline.Succeeded, Took: c.Now.Sub(j.began)}
		if !j.Extract {
			c.ran++
		}
	default:
		c.due[id] = c.work(j)
		return false
	}
	delete(c.due, id)
	return true
}

// work does a job's next piece, and returns when that ends.
func (c *cluster) work(j *job) time.Time {
	if blocks := int(c.batch / blockSize); j.cache != nil && j.read < blocks {
		// Jobs take turns every few blocks.
		at := c.Now
		for end := min(j.read+16, blocks); j.read < end; j.read++ {
			at = j.cache.read(c, at, j.node, c.blocks[j.Index][j.read])
		}
		return at
	}
	j.worked = true
	switch {
	case j.noRoom:
		// Failing wastes little, which favours the schedulers that ignore space.
		return c.Now.Add(time.Second)
	case j.Extract:
		return c.cross(c.Now, outputSize)
	}
	return c.Now.Add(c.compute + transfer(c.scratchIO, diskRate))
}
