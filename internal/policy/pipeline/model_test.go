package pipeline

import (
	"bytes"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"
)

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

// model is a cluster that does what is wanted, and checks it from the
// workflow's declaration alone. Its volumes remember who wrote to them.
type model struct {
	t     fataler
	spec  Spec
	graph *Graph
	// run is loaded from its record for each pass. steady never restarts, and must decide the same.
	run, steady *Run
	wanted      Wanted
	World
	writes map[ID][]write
	// peers are the nodes over which each cache was spread when it was made.
	peers map[ID][]string
	// attempts holds every task that was ever started.
	attempts  map[ID]Task
	everMade  map[ID]bool
	succeeded map[[2]int]int // by pipeline and job
	extracted map[[2]int]int
	// home has, by pipeline and extraction, the file from the volume of the highest ID.
	home map[[2]int]file
}

// origin is, for each job that went into some data, the attempt that did.
type origin map[int]ID

type file struct {
	volume ID
	origin
}

type write struct {
	job     int
	attempt ID
	whole   bool
	origin
}

func (m *model) merge(into, from origin, what any) {
	for job, attempt := range from {
		if other, has := into[job]; has && other != attempt {
			m.t.Fatalf("%+v comes from two runs of job %d, %d and %d", what, job, other, attempt)
		}
		into[job] = attempt
	}
}

func newModel(t fataler, spec Spec, nodes ...Node) *model {
	t.Helper()
	graph, err := Compile(spec)
	if err != nil {
		t.Fatalf("%v", err)
	}
	m := &model{
		t: t, spec: spec, graph: graph,
		World:  World{Now: time.Unix(1e9, 0), Nodes: nodes, Volumes: map[ID]VolumeStatus{}, Tasks: map[ID]TaskStatus{}},
		writes: map[ID][]write{}, peers: map[ID][]string{}, attempts: map[ID]Task{}, everMade: map[ID]bool{},
		succeeded: map[[2]int]int{}, extracted: map[[2]int]int{}, home: map[[2]int]file{},
	}
	m.run, m.steady = m.load(nil), m.load(nil)
	return m
}

func (m *model) load(record []byte) *Run {
	run, err := m.graph.Load(record)
	if err != nil {
		m.t.Fatalf("%v", err)
	}
	return run
}

// decide is a pass that dies before it makes anything.
func (m *model) decide() {
	m.run = m.load(m.run.Record())
	m.wanted = m.run.Step(m.World)
	if other := m.steady.Step(m.World); !reflect.DeepEqual(m.wanted, other) || !bytes.Equal(m.run.Record(), m.steady.Record()) {
		m.t.Fatalf("after a restart it wants\n%+v, and without\n%+v", m.wanted, other)
	}
}

// pass decides, makes what is missing and stops the tasks that are not wanted.
// Volumes that are not wanted stay until sweep.
func (m *model) pass() {
	m.decide()
	maps.DeleteFunc(m.Tasks, func(id ID, _ TaskStatus) bool {
		return !slices.ContainsFunc(m.wanted.Tasks, func(t Task) bool { return t.ID == id })
	})
	for _, s := range m.wanted.Scratch {
		if _, exists := m.Volumes[s.ID]; !exists && !s.Made {
			m.Volumes[s.ID] = VolumeStatus{Node: s.Node, Size: m.spec.Volumes[s.Volume].Size}
		}
	}
	for _, c := range m.wanted.Caches {
		if _, exists := m.Volumes[c.ID]; !exists {
			m.Volumes[c.ID], m.peers[c.ID] = VolumeStatus{Size: m.spec.Volumes[c.Volume].Size}, c.Nodes
		}
	}
	for _, task := range m.wanted.Tasks {
		if _, started := m.attempts[task.ID]; !started {
			m.start(task)
		}
	}
	m.checkLimits()
}

func (m *model) used(node string) (bytes int64) {
	for id, v := range m.Volumes {
		if v.Node == node || slices.Contains(m.peers[id], node) {
			bytes += v.Size
		}
	}
	return bytes
}

func (m *model) checkLimits() {
	var scratch int64
	for _, s := range m.wanted.Scratch {
		scratch += m.spec.Volumes[s.Volume].Size
	}
	if m.Quota != nil && scratch > *m.Quota {
		m.t.Fatalf("it wants %d bytes of a quota of %d", scratch, *m.Quota)
	}
	for _, n := range m.Nodes {
		if used := m.used(n.Name); used > n.Room {
			m.t.Fatalf("%s holds %d of %d: %+v", n.Name, used, n.Room, m.Volumes)
		}
		jobs := 0
		for _, task := range m.wanted.Tasks {
			if task.Node == n.Name && !task.Extract {
				jobs++
			}
		}
		if jobs > n.Slots {
			m.t.Fatalf("%s runs %d jobs in %d slots", n.Name, jobs, n.Slots)
		}
	}
}

func (m *model) mounts(job, volume int) bool {
	_, mounts := m.spec.Jobs[job].Mounts[m.spec.Volumes[volume].Name]
	return mounts && !m.spec.Volumes[volume].Cache
}

func (m *model) descends(job, ancestor int) bool {
	return slices.ContainsFunc(m.spec.Jobs[job].Parents, func(name string) bool {
		parent := slices.IndexFunc(m.spec.Jobs, func(j JobSpec) bool { return j.Name == name })
		return parent == ancestor || m.descends(parent, ancestor)
	})
}

// start checks that a task finds just what a run without faults would give it.
func (m *model) start(task Task) {
	m.attempts[task.ID], m.Tasks[task.ID] = task, TaskStatus{}
	for job := range m.spec.Jobs {
		if !task.Extract && m.descends(task.Index, job) && m.succeeded[[2]int{task.Pipeline, job}] == 0 {
			m.t.Fatalf("%+v starts before its ancestor %d", task, job)
		}
	}
	read := origin{}
	if !task.Extract {
		read[task.Index] = task.ID
	}
	for _, mount := range task.Mounts {
		if !m.everMade[mount.ID] {
			m.t.Fatalf("%+v starts before volume %d is ready", task, mount.ID)
		}
		if m.spec.Volumes[mount.Volume].Cache {
			continue
		}
		if v := m.Volumes[mount.ID]; v.Node != task.Node || slices.ContainsFunc(m.wanted.Scratch, func(s Scratch) bool { return s.From == mount.ID }) {
			m.t.Fatalf("%+v mounts %+v, which is elsewhere or is being copied", task, v)
		}
		found := map[int]int{}
		for _, w := range m.writes[mount.ID] {
			if found[w.job]++; task.Extract || m.descends(task.Index, w.job) {
				m.merge(read, w.origin, task)
			}
			if _, live := m.Tasks[w.attempt]; !w.whole && !live {
				m.t.Fatalf("%+v finds what a dead attempt at job %d half wrote", task, w.job)
			}
		}
		for job := range m.spec.Jobs {
			needed := m.mounts(job, mount.Volume) && (task.Extract || m.descends(task.Index, job))
			early := !task.Extract && (job == task.Index || m.descends(job, task.Index))
			if found[job] > 1 || needed && found[job] == 0 || early && found[job] > 0 {
				m.t.Fatalf("%+v finds job %d's writes %d times in volume %d", task, job, found[job], mount.Volume)
			}
		}
		// A file may be at home though its extraction is never seen to end.
		if key := [2]int{task.Pipeline, task.Index}; !task.Extract {
			m.writes[mount.ID] = append(m.writes[mount.ID], write{job: task.Index, attempt: task.ID, origin: read})
		} else if mount.ID > m.home[key].volume {
			m.home[key] = file{mount.ID, read}
		}
	}
}

func (m *model) running() []ID {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m.Tasks)), func(id ID) bool { return m.Tasks[id].State != Running })
}

func (m *model) succeed(id ID, took time.Duration) {
	task := m.attempts[id]
	m.Tasks[id] = TaskStatus{State: Succeeded, Took: took}
	key := [2]int{task.Pipeline, task.Index}
	if task.Extract {
		m.extracted[key]++
		return
	}
	m.succeeded[key]++
	for _, mount := range task.Mounts {
		for i, w := range m.writes[mount.ID] {
			m.writes[mount.ID][i].whole = w.whole || w.attempt == id
		}
	}
}

// ready finishes the volumes that are being made.
func (m *model) ready() {
	from := map[ID]ID{}
	for _, s := range m.wanted.Scratch {
		from[s.ID] = s.From
	}
	for id, v := range m.Volumes {
		if v.State != Making {
			continue
		}
		v.State, m.everMade[id] = Ready, true
		if source := from[id]; source != 0 {
			m.writes[id] = slices.Clone(m.writes[source])
			if m.Volumes[source].State != Ready {
				v.State = Lost
			}
		}
		m.Volumes[id] = v
	}
}

// sweep finishes removing the volumes that are not wanted.
func (m *model) sweep() {
	maps.DeleteFunc(m.Volumes, func(id ID, _ VolumeStatus) bool {
		return !slices.ContainsFunc(m.wanted.Scratch, func(s Scratch) bool { return s.ID == id }) &&
			!slices.ContainsFunc(m.wanted.Caches, func(c Cache) bool { return c.ID == id })
	})
}

// settle does everything but finish a task.
func (m *model) settle() {
	for before := []byte(nil); !bytes.Equal(before, m.run.Record()); {
		before = m.run.Record()
		m.sweep()
		m.pass()
		m.ready()
		m.sweep()
		m.pass()
	}
}

// wipe takes a node away for one pass, and brings it back empty.
func (m *model) wipe(name string) {
	nodes := m.Nodes
	m.Nodes = slices.DeleteFunc(slices.Clone(nodes), func(n Node) bool { return n.Name == name })
	maps.DeleteFunc(m.Volumes, func(_ ID, v VolumeStatus) bool { return v.Node == name })
	m.decide()
	m.Nodes = nodes
}

// round lets everything that can run do so, for a minute.
func (m *model) round() {
	m.settle()
	m.Now = m.Now.Add(time.Minute)
	for _, id := range m.running() {
		m.succeed(id, time.Minute)
	}
	m.settle()
}

func (m *model) finish() Progress {
	for m.settle(); !m.run.Progress().Finished; m.round() {
		if len(m.running()) == 0 {
			m.t.Fatalf("stuck at %+v: %s", m.run.Progress(), m.wanted.Waiting)
		}
	}
	if len(m.Volumes)+len(m.Tasks) > 0 || len(m.run.Promised()) > 0 {
		m.t.Fatalf("left behind: %+v, %+v", m.Volumes, m.Tasks)
	}
	progress := m.run.Progress()
	for p := range m.spec.Pipelines {
		if all := (origin{}); !slices.ContainsFunc(progress.Failures, func(f Failure) bool { return f.Pipeline == p }) {
			for e := range m.spec.Extracts {
				m.merge(all, m.home[[2]int{p, e}].origin, fmt.Sprintf("what pipeline %d sent home", p))
			}
		}
	}
	return progress
}
