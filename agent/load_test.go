package agent_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/backend"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// scriptedScheduler is a backend whose volumes use what the test says, a second at a time.
type scriptedScheduler struct {
	backend.Schedulers
	totals [12]time.Duration
	// seconds is the whole use in each of the last eight.
	seconds    [8]float64
	allotments map[string]scheduler.Allotment
}

func (g *scriptedScheduler) SetSchedule(string, dataplane.Schedule) error { return nil }

func (g *scriptedScheduler) SetAllotments(_ string, byTenant map[string]scheduler.Allotment) error {
	g.allotments = byTenant
	return nil
}

func (g *scriptedScheduler) Load(string) (load iosched.Stats, _ error) {
	for _, used := range g.seconds {
		load.BestEffort += used / float64(len(g.seconds))
	}
	return load, nil
}

func (g *scriptedScheduler) Use(string) (use []dataplane.VolumeUse, _ error) {
	for i, total := range g.totals {
		use = append(use, dataplane.VolumeUse{Volume: fmt.Sprint("v", i), Time: total})
	}
	return use, nil
}

func TestTheSchedulerIsToldWhoseEachFloorIs(t *testing.T) {
	t.Parallel()
	sched, rates := &scriptedScheduler{}, api.Rates{IOPS: 1000}
	pacer := &backend.Pacer{Schedulers: sched, Now: time.Now, Cached: func(string) *api.StorageBackend {
		return &api.StorageBackend{Status: api.StorageBackendStatus{
			Conditions: []metav1.Condition{{Type: api.ConditionUsable}}, Load: &api.BackendLoad{}, Measured: &api.Measured{Read: rates, Write: rates},
			Reservations: []api.Reservation{{Namespace: "shop", Volume: "db", Resources: api.Resources{IOPS: 100}}},
		}}
	}}
	_, err := pacer.Reconcile(t.Context(), "b")
	if must(t, err); fmt.Sprint(sched.allotments) != "map[shop:{[db] 0.5}]" {
		t.Errorf("it was told %v", sched.allotments)
	}
}

func TestLoadIsReportedSoonAndOnlyWhenItChanges(t *testing.T) {
	t.Parallel()
	b := &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{GenerateName: "scripted-"}, Spec: api.StorageBackendSpec{Disk: api.Disk{Node: "none", Path: "/disk"}}}
	must(t, cluster.Create(t.Context(), b))
	meta.SetStatusCondition(&b.Status.Conditions, metav1.Condition{Type: api.ConditionUsable, Status: metav1.ConditionTrue, Reason: "Test"})
	must(t, cluster.Status().Update(t.Context(), b))

	sched, now, writes := &scriptedScheduler{}, time.Unix(1e9, 0), 0
	pacer := &backend.Pacer{
		Schedulers: sched, Client: countingClient{cluster, &writes}, Now: func() time.Time { return now },
		Cached: func(string) *api.StorageBackend { return b },
	}
	// run returns the number of writes that some time of a load causes.
	run := func(length time.Duration, part func(volume int) float64) int {
		writes = 0
		for range length / time.Second {
			now = now.Add(time.Second)
			used := 0.0
			for i := range sched.totals {
				p := part(i)
				sched.totals[i] += time.Duration(p * float64(time.Second))
				used += p
			}
			if sched.seconds[now.Unix()%8] = used; now.Unix()%2 == 0 {
				before := writes
				_, err := pacer.Reconcile(t.Context(), b.Name)
				if must(t, err); writes > before {
					b = &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: b.Name}}
					must(t, cluster.Get(t.Context(), client.ObjectKeyFromObject(b), b))
				}
			}
		}
		return writes
	}
	random := rand.New(rand.NewPCG(1, 2))
	idle := func(int) float64 { return 0 }
	crowd := func(int) float64 { return 0.06 + 0.02*random.Float64() }
	alone := func(volume int) func(int) float64 {
		return func(i int) float64 { return map[int]float64{volume: 1}[i] }
	}
	expect := func(what string, holds bool) {
		t.Helper()
		if !holds {
			t.Fatalf("%s: %d writes left %+v", what, writes, b.Status.Load)
		}
	}

	expect("an idle backend is reported once", run(time.Hour, idle) == 1)
	run(10*time.Second, alone(3))
	load := b.Status.Load
	expect("saturation shows", load.BestEffort == 100 && load.Trend == 50 && fmt.Sprint(load.Busiest) == "[{v3 100}]")
	run(20*time.Second, alone(4))
	expect("another volume takes its place", fmt.Sprint(b.Status.Load.Busiest) == "[{v4 100}]")

	run(15*time.Minute, crowd)
	expect("a steady crowd", run(time.Hour, crowd) == 0 && len(b.Status.Load.Busiest) == api.MaxBusiest)
	swinging := func(i int) float64 { return alone(0)(i) * float64(now.Unix()/7%2) }
	expect("a load that swings", run(2*time.Minute, swinging) <= 30)
	run(15*time.Minute, idle)
	expect("idle again", run(time.Hour, idle) == 0 && len(b.Status.Load.Busiest) == 0 && b.Status.Load.BestEffort == 0)
}

// countingClient counts the writes of statuses.
type countingClient struct {
	client.Client
	writes *int
}

func (c countingClient) Status() client.SubResourceWriter {
	*c.writes++
	return c.Client.Status()
}
