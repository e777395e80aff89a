package pipeline

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

func nodes(count int, room int64, slots int) []Node {
	all := make([]Node, count)
	for i := range all {
		all[i] = Node{Name: fmt.Sprint("n", i), Room: room, Slots: slots}
	}
	return all
}

// withCaches gives each job of a chain a cache of its own.
func withCaches(spec Spec, size int64) Spec {
	for _, job := range spec.Jobs {
		spec.Volumes = append(spec.Volumes, VolumeSpec{Name: "for-" + job.Name, Size: size, Cache: true})
		job.Mounts["for-"+job.Name] = "/db"
	}
	return spec
}

func TestAJobThatKeepsFailingFailsOnlyItsPipeline(t *testing.T) {
	m := newModel(t, chain(3, 2), nodes(2, 100, 2)...)
	var tries []ID
	for m.settle(); len(m.running()) > 0; m.settle() {
		for _, id := range m.running() {
			if task := m.attempts[id]; task.Pipeline == 1 && task.Index == 1 {
				tries = append(tries, id)
				m.Tasks[id] = TaskStatus{State: Failed}
			} else {
				m.succeed(id, time.Second)
			}
		}
	}
	got := m.finish()
	if len(tries) != MaxAttempts || got.Succeeded != 2 || got.Extracted != 2 ||
		!slices.Equal(got.Failures, []Failure{{ID: tries[MaxAttempts-1], Pipeline: 1, Index: 1}}) {
		t.Errorf("after attempts %v: %+v", tries, got)
	}
}

func TestAnExtractionIsRetriedAloneAndFailsAtOnce(t *testing.T) {
	m := newModel(t, chain(1, 1), nodes(1, 10, 1)...)
	m.round()
	m.Tasks[m.running()[0]] = TaskStatus{State: Interrupted}
	m.settle()
	again := m.running()[0]
	m.Tasks[again] = TaskStatus{State: Failed}
	if got := m.finish(); got.Reruns != 0 || !slices.Equal(got.Failures, []Failure{{ID: again, Extract: true}}) {
		t.Errorf("%+v", got)
	}
}

func TestJobsGoOnWhileExtractionsWait(t *testing.T) {
	m := newModel(t, chain(3, 1), nodes(1, 30, 1)...)
	for range 3 {
		m.settle()
		for _, id := range m.running() {
			if !m.attempts[id].Extract {
				m.succeed(id, time.Second)
			}
		}
	}
	if m.settle(); m.run.Progress().JobsDone != 3 {
		t.Errorf("%+v", m.run.Progress())
	}
}

func TestNoJobIsBlamedForANodeThatDoesNotAnswer(t *testing.T) {
	m := newModel(t, chain(1, 1), nodes(2, 10, 1)...)
	for range 2 * MaxAttempts {
		m.settle()
		id := m.running()[0]
		n := &m.Nodes[slices.IndexFunc(m.Nodes, func(n Node) bool { return n.Name == m.attempts[id].Node })]
		n.Away, m.Tasks[id] = true, TaskStatus{State: Failed}
		m.settle()
		n.Away = false
		m.wipe(n.Name)
	}
	if got := m.finish(); got.Succeeded != 1 {
		t.Errorf("%+v", got)
	}
}

func TestALostVolumeSparesThoseBesideIt(t *testing.T) {
	m := newModel(t, Spec{
		Pipelines: 1, Copying: CopyNever,
		Volumes: []VolumeSpec{{Name: "a", Size: 1}, {Name: "b", Size: 1}},
		Jobs: []JobSpec{
			{Name: "fill-a", Mounts: map[string]string{"a": "/a"}},
			{Name: "fill-b", Mounts: map[string]string{"b": "/b"}},
			{Name: "pause", Parents: []string{"fill-a", "fill-b"}},
			{Name: "join", Parents: []string{"pause"}, Mounts: map[string]string{"a": "/a", "b": "/b"}},
		},
	}, nodes(1, 2, 2)...)
	m.round()
	delete(m.Volumes, m.wanted.Scratch[1].ID)
	if got := m.finish(); got.Reruns != 1 || m.succeeded[[2]int{0, 1}] != 2 {
		t.Errorf("%+v, having run %v", got, m.succeeded)
	}
}

func TestAFileAtHomeIsSentAgainOnlyIfItsJobRunsAgain(t *testing.T) {
	for copying, want := range map[Copying]int{CopyNever: 2, CopyAlways: 1} {
		spec := chain(1, 1)
		spec.Copying = copying
		spec.Extracts = append(spec.Extracts, ExtractSpec{Volume: "work", File: "log", Path: "log"})
		m := newModel(t, spec, nodes(2, 10, 1)...)
		m.round()
		first := m.wanted.Tasks[0]
		m.succeed(first.ID, time.Second)
		m.settle()
		m.wipe(first.Node)
		if got := m.finish(); got.Extracted != 2 || got.Reruns != want-1 || m.extracted[[2]int{0, first.Index}] != want {
			t.Errorf("with copying %d: %+v, having sent %v", copying, got, m.extracted)
		}
	}
}

func TestEachCacheIsFilledOnce(t *testing.T) {
	for name, m := range map[string]*model{
		"when one fits at a time":             newModel(t, withCaches(chain(8, 4), 900), nodes(4, 1000, 1)...),
		"when all fit beside a few pipelines": newModel(t, withCaches(chain(24, 4), 20), nodes(2, 100, 8)...),
	} {
		m.finish()
		opened := map[ID]bool{}
		for _, task := range m.attempts {
			if !task.Extract {
				opened[task.Mounts[1].ID] = true
			}
		}
		if len(opened) != 4 {
			t.Errorf("%s, 4 caches were opened %d times", name, len(opened))
		}
	}
}

func TestWithRoomToSpareItGoesDepthFirst(t *testing.T) {
	m := newModel(t, withCaches(chain(10, 2), 100), nodes(1, 1000, 1)...)
	if m.round(); m.wanted.Tasks[0].Pipeline != 0 {
		t.Errorf("it goes on with %+v", m.wanted.Tasks)
	}
}

func TestARerunFindsItsCacheStillOpen(t *testing.T) {
	spec := withCaches(chain(1, 2), 1)
	spec.Copying = CopyNever
	m := newModel(t, spec, nodes(2, 100, 1)...)
	m.settle()
	first := m.wanted.Tasks[0]
	m.round()
	m.wipe(first.Node)
	if m.settle(); m.wanted.Tasks[0].Index != 0 || m.wanted.Tasks[0].Mounts[1] != first.Mounts[1] {
		t.Errorf("%+v runs again as %+v", first, m.wanted.Tasks[0])
	}
}

func TestCopiesAreMadeOnlyWhileTheyPay(t *testing.T) {
	copies := func(takes time.Duration, losses int) int {
		m := newModel(t, chain(40, 2), nodes(4, 100, 1)...)
		m.run.losses, m.steady.losses = losses, losses
		for m.settle(); !m.run.Progress().Finished; m.settle() {
			m.Now = m.Now.Add(time.Minute)
			for _, id := range m.running() {
				m.succeed(id, time.Minute)
			}
			m.pass()
			m.Now = m.Now.Add(takes)
			m.ready()
		}
		return m.run.Progress().Copies
	}
	if got := copies(25*time.Second, 0); got != 1 {
		t.Errorf("%d slow copies on steady nodes, want the one that is timed", got)
	}
	if got := copies(25*time.Second, 1000); got < 70 {
		t.Errorf("%d slow copies on nodes that keep failing, want nearly all 80", got)
	}
	if got := copies(100*time.Millisecond, 0); got < 70 {
		t.Errorf("%d quick copies, want nearly all 80", got)
	}
}

func TestACopyThatStallsIsGivenUp(t *testing.T) {
	m := newModel(t, chain(1, 2), nodes(2, 10, 1)...)
	m.settle()
	m.succeed(m.running()[0], time.Minute)
	for _, want := range []int{0, 0, 1} {
		if m.pass(); len(m.running()) != want {
			t.Fatalf("at %v it wants %+v", m.Now, m.wanted)
		}
		m.Now = m.Now.Add(40 * time.Second)
	}
}

func TestItSaysWhyItWaits(t *testing.T) {
	for want, cluster := range map[string][]Node{
		`job "j0" of pipeline 0 waits for space: its pipeline needs 10 on one node, and the most that is free is 9.`: nodes(2, 9, 1),
		`job "j0" waits for a node`: nil,
	} {
		m := newModel(t, chain(1, 1), cluster...)
		if m.settle(); !strings.HasPrefix(m.wanted.Waiting, want) {
			t.Errorf("got %q, want %q", m.wanted.Waiting, want)
		}
	}
}

func TestItSaysWhenAQuotaIsTooSmall(t *testing.T) {
	m := newModel(t, chain(1, 1), nodes(1, 100, 1)...)
	m.Quota = new(int64(9))
	if m.settle(); !strings.Contains(m.wanted.Waiting, "needs 10 of volumes, and the namespace's quota leaves the workflow 9") {
		t.Errorf("got %q", m.wanted.Waiting)
	}
}

func TestAVolumeThatIsLeftMakesWayForRerunsThatNeedItsSpace(t *testing.T) {
	m := newModel(t, Spec{
		Pipelines: 1, Copying: CopyNever,
		Volumes: []VolumeSpec{{Name: "a", Size: 1}, {Name: "huge", Size: 9}, {Name: "b", Size: 5}},
		Jobs: []JobSpec{
			{Name: "fill-a", Mounts: map[string]string{"a": "/a", "huge": "/huge"}},
			{Name: "fill-b", Parents: []string{"fill-a"}, Mounts: map[string]string{"b": "/b"}},
			{Name: "pause", Parents: []string{"fill-b"}},
			{Name: "join", Parents: []string{"pause"}, Mounts: map[string]string{"a": "/a", "b": "/b"}},
		},
	}, nodes(1, 10, 1)...)
	m.round()
	m.round()
	delete(m.Volumes, m.wanted.Scratch[0].ID)
	if got := m.finish(); got.Reruns != 2 {
		t.Errorf("%+v", got)
	}
}

// growing holds 10 bytes for its first job, and 17 for its second.
func growing() Spec {
	spec := chain(1, 2)
	spec.Copying = CopyNever
	spec.Volumes = append(spec.Volumes, VolumeSpec{Name: "late", Size: 7})
	spec.Jobs[1].Mounts["late"] = "/late"
	return spec
}

func TestAPipelineWhoseRoomIsTakenWaitsAndThenMoves(t *testing.T) {
	m := newModel(t, growing(), nodes(2, 20, 1)...)
	m.settle()
	m.Nodes[0].Room = 12
	m.succeed(m.running()[0], 5*time.Minute)
	for range 5 {
		if m.settle(); len(m.running()) > 0 || !strings.Contains(m.wanted.Waiting, "needs up to 17 on node n0, where 2 is free") {
			t.Fatalf("at %v it wants %+v", m.Now, m.wanted)
		}
		m.Now = m.Now.Add(61 * time.Second)
	}
	if got := m.finish(); got.Succeeded != 1 || got.Reruns != 1 {
		t.Errorf("%+v", got)
	}
}

func TestWhatAPipelineWillNeedIsPromised(t *testing.T) {
	m := newModel(t, growing(), nodes(1, 20, 1)...)
	if m.decide(); m.run.Promised()["n0"] != 17 {
		t.Errorf("before its first volume is made: %v", m.run.Promised())
	}
	if m.settle(); m.run.Promised()["n0"] != 7 {
		t.Errorf("%v", m.run.Promised())
	}
}

func TestTheRecordStaysTheSameWhileNothingHappens(t *testing.T) {
	m := newModel(t, withCaches(chain(5, 2), 1), nodes(2, 30, 1)...)
	m.round()
	before := m.run.Record()
	m.Now = m.Now.Add(time.Hour)
	if m.pass(); !bytes.Equal(before, m.run.Record()) {
		t.Error("it changed")
	}
}
