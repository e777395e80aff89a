package pipeline

import (
	"flag"
	"fmt"
	"maps"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var seeds = flag.Uint64("seeds", 200, "how many random workflows each property is checked on")

// seeded names the seed in a failure.
type seeded struct {
	*testing.T
	seed uint64
}

func (s seeded) Fatalf(format string, args ...any) {
	s.Helper()
	s.T.Fatalf("seed %d: %s", s.seed, fmt.Sprintf(format, args...))
}

func randomSpec(rng *rand.Rand) Spec {
	spec := Spec{Pipelines: 1 + rng.IntN(6), Copying: Copying(rng.IntN(3))}
	for v := range 1 + rng.IntN(6) {
		spec.Volumes = append(spec.Volumes, VolumeSpec{Name: fmt.Sprint("v", v), Size: 1 + rng.Int64N(10), Cache: rng.IntN(3) == 0})
	}
	mounted := map[string]bool{}
	for j := range 1 + rng.IntN(7) {
		job := JobSpec{Name: fmt.Sprint("j", j), Mounts: map[string]string{}}
		for parent := range j {
			if rng.IntN(5) < 2 {
				job.Parents = append(job.Parents, spec.Jobs[parent].Name)
			}
		}
		for _, v := range spec.Volumes {
			if rng.IntN(5) < 2 {
				job.Mounts[v.Name], mounted[v.Name] = "/"+v.Name, true
			}
		}
		spec.Jobs = append(spec.Jobs, job)
	}
	rng.Shuffle(len(spec.Jobs), func(a, b int) { spec.Jobs[a], spec.Jobs[b] = spec.Jobs[b], spec.Jobs[a] })
	for _, v := range spec.Volumes {
		if mounted[v.Name] && !v.Cache && rng.IntN(2) == 0 {
			spec.Extracts = append(spec.Extracts, ExtractSpec{Volume: v.Name, File: "out", Path: v.Name + PipelineVariable})
		}
	}
	return spec
}

// forRandomWorkflows gives each workflow one node that is just large enough, or
// a little more, and others of any size.
func forRandomWorkflows(t *testing.T, check func(*model, *rand.Rand)) {
	t.Parallel()
	for seed := range *seeds {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := newModel(seeded{t, seed}, randomSpec(rng))
		var least int64
		for m.graph.Fits(least) != nil {
			least++
		}
		m.Nodes = []Node{{Name: "n0", Room: least + rng.Int64N(2)*rng.Int64N(30), Slots: 1 + rng.IntN(3)}}
		for n := range rng.IntN(4) {
			m.Nodes = append(m.Nodes, Node{Name: fmt.Sprint("n", n+1), Room: rng.Int64N(4*least + 1), Slots: 1 + rng.IntN(3)})
		}
		if rng.IntN(4) == 0 {
			m.Quota = new(m.graph.whole.scratch + rng.Int64N(20))
		}
		check(m, rng)
	}
}

func pick[T any](rng *rand.Rand, items []T, use func(T)) {
	if len(items) > 0 {
		use(items[rng.IntN(len(items))])
	}
}

// wander does one harmless thing.
func (m *model) wander(rng *rand.Rand) {
	m.Now = m.Now.Add(time.Duration(rng.IntN(2000)) * time.Millisecond)
	switch rng.IntN(8) {
	case 0:
		m.decide()
	case 1, 2:
		m.ready()
	case 3:
		m.sweep()
	case 4, 5:
		pick(rng, m.running(), func(id ID) { m.succeed(id, time.Duration(rng.IntN(100))*time.Second) })
	}
	m.pass()
}

func TestEveryJobRunsOnceWithinTheSpace(t *testing.T) {
	forRandomWorkflows(t, func(m *model, rng *rand.Rand) {
		for range rng.IntN(150) {
			m.wander(rng)
		}
		got := m.finish()
		jobs, extracts := m.spec.Pipelines*len(m.spec.Jobs), m.spec.Pipelines*len(m.spec.Extracts)
		if len(m.attempts) != jobs+extracts || len(m.succeeded) != jobs || got.JobsDone != jobs ||
			got.Extracted != extracts || got.Reruns != 0 || got.Succeeded != m.spec.Pipelines {
			m.t.Fatalf("%d attempts at %d jobs and %d extractions: %+v", len(m.attempts), jobs, extracts, got)
		}
	})
}

func TestOutputsSurviveAnyFaults(t *testing.T) {
	forRandomWorkflows(t, func(m *model, rng *rand.Rand) {
		for range 150 {
			m.wander(rng)
			n := &m.Nodes[rng.IntN(len(m.Nodes))]
			switch rng.IntN(50) {
			case 0:
				m.wipe(n.Name)
			case 1, 2:
				pick(rng, m.wanted.Scratch, func(s Scratch) { delete(m.Volumes, s.ID) })
			case 3:
				pick(rng, m.running(), func(id ID) { m.Tasks[id] = TaskStatus{State: Interrupted} })
			case 4:
				pick(rng, m.running(), func(id ID) { m.Tasks[id] = TaskStatus{State: Failed} })
			case 5:
				n.Away = !n.Away
			case 6:
				n.Closed = !n.Closed
			case 7:
				m.decide()
				pick(rng, m.running(), func(id ID) { delete(m.Tasks, id) })
			}
			m.pass()
		}
		for i := range m.Nodes {
			m.Nodes[i].Away, m.Nodes[i].Closed = false, false
		}
		got := m.finish()
		// A pipeline that fails may leave an outdated file at home, which does not count.
		if got.Succeeded+got.Failed != m.spec.Pipelines || len(got.Failures) != got.Failed ||
			got.Extracted > len(m.extracted) || got.Extracted < got.Succeeded*len(m.spec.Extracts) {
			m.t.Fatalf("%d files are home: %+v", len(m.extracted), got)
		}
		for p := range m.spec.Pipelines {
			failed := slices.ContainsFunc(got.Failures, func(f Failure) bool { return f.Pipeline == p })
			for e := range m.spec.Extracts {
				if !failed && m.extracted[[2]int{p, e}] == 0 {
					m.t.Fatalf("file %d of pipeline %d is not home", e, p)
				}
			}
		}
	})
}

func TestItFinishesThoughOthersTakeItsRoom(t *testing.T) {
	forRandomWorkflows(t, func(m *model, rng *rand.Rand) {
		for range rng.IntN(60) {
			m.wander(rng)
		}
		m.settle()
		// All is taken that is free, but for the node on which a pipeline is sure to fit.
		for i := 1; i < len(m.Nodes); i++ {
			m.Nodes[i].Room = m.used(m.Nodes[i].Name)
		}
		for range 1000 {
			if m.round(); m.run.Progress().Finished {
				return
			}
		}
		m.t.Fatalf("stuck at %+v: %s", m.run.Progress(), m.wanted.Waiting)
	})
}

// fewestReruns tries every set of a pipeline's finished jobs, for the smallest
// that lets it finish from the given volumes alone, with one run of each job in its files.
func (m *model) fewestReruns(p int, left map[int]ID) int {
	var finished uint
	for job := range m.spec.Jobs {
		finished |= uint(min(1, m.succeeded[[2]int{p, job}])) << job
	}
	enough := func(again uint) bool {
		runs := func(job int) bool { return (again|^finished)>>job&1 == 1 }
		var outdated func(job int) bool
		outdated = func(job int) bool {
			for v := range m.spec.Volumes {
				for writer := range m.spec.Jobs {
					if m.mounts(job, v) && m.mounts(writer, v) && m.descends(job, writer) && outdated(writer) {
						return true
					}
				}
			}
			return runs(job)
		}
		for v, volume := range m.spec.Volumes {
			e := slices.IndexFunc(m.spec.Extracts, func(e ExtractSpec) bool { return e.Volume == volume.Name })
			for job := range m.spec.Jobs {
				needed := e >= 0 && m.extracted[[2]int{p, e}] == 0
				for user := range m.spec.Jobs {
					needed = needed || m.mounts(user, v) && (runs(user) && m.descends(user, job) || e >= 0 && outdated(user))
				}
				kept := slices.ContainsFunc(m.writes[left[v]], func(w write) bool { return w.job == job })
				if needed && m.mounts(job, v) && !runs(job) && (!kept || outdated(job)) {
					return false
				}
			}
		}
		return true
	}
	fewest := bits.OnesCount(finished)
	for again := finished; again > 0; {
		if again = (again - 1) & finished; enough(again) {
			fewest = min(fewest, bits.OnesCount(again))
		}
	}
	return fewest
}

func TestALostNodeCostsTheFewestReruns(t *testing.T) {
	var reruns, savedByCopies int
	t.Cleanup(func() {
		if reruns < 30 || savedByCopies < 3 {
			t.Errorf("only %d reruns were checked, and %d that a copy saved", reruns, savedByCopies)
		}
	})
	forRandomWorkflows(t, func(m *model, rng *rand.Rand) {
		for range rng.IntN(60) {
			m.wander(rng)
		}
		m.settle()
		pick(rng, m.run.active, func(victim *pipeline) {
			want := 0
			for _, p := range m.run.active {
				if p.node != victim.node || p.node == "" {
					continue
				}
				copies := map[int]ID{}
				for _, s := range m.wanted.Scratch {
					if s.Pipeline == p.number && s.Node != p.node {
						copies[s.Volume] = s.ID
					}
				}
				want += m.fewestReruns(p.number, copies)
				savedByCopies += m.fewestReruns(p.number, nil) - m.fewestReruns(p.number, copies)
			}
			before := m.run.Progress().JobsDone
			if victim.node != "" {
				m.wipe(victim.node)
			}
			if got := before - m.run.Progress().JobsDone; got != want {
				m.t.Fatalf("%d finished jobs were undone, and %d would do", got, want)
			}
			m.finish()
			successes := 0
			for n := range maps.Values(m.succeeded) {
				successes += n
			}
			if got := successes - len(m.succeeded); got != want {
				m.t.Fatalf("%d jobs ran again, and %d would do", got, want)
			}
			reruns += want
		})
	})
}
