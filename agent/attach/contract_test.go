package attach

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
)

func TestSettingsCarryTheContractInForce(t *testing.T) {
	median := api.Latency{Percentile: 50, Within: metav1.Duration{Duration: time.Second}}
	got := settingsOf(&api.VolumePlacement{Spec: api.VolumePlacementSpec{
		Contract: api.Contract{
			Bandwidth: api.Bandwidth{Reserved: new(resource.MustParse("1k")), Limit: new(resource.MustParse("8k"))},
			IOPS:      api.IOPS{Reserved: 10, Limit: 80}, Weight: 200, Admission: api.AdmissionSoft,
			Latency: &median, ReadPercent: new(int32(75)),
		},
		Requested: &api.Contract{Weight: 1},
		Replicas: []api.ReplicaLocation{{Backend: "b", Node: "n", Address: "a", Floor: api.Floor{BytesPerSecond: 600, IOPS: 6},
			Cost: api.Prices{Read: 3}, Latency: []api.Latency{median}}},
	}}, nil)
	want := dataplane.Settings{
		BytesPerSecond: 8000, IOPS: 80, Floor: dataplane.Rates{BytesPerSecond: 1000, IOPS: 10}, Weight: 200, Soft: true,
		Replicas: []dataplane.Replica{{Backend: "b", Node: "n", Address: "a", Floor: dataplane.Rates{BytesPerSecond: 600, IOPS: 6},
			ReadCost: 3, Latency: []dataplane.LatencyStep{{Fraction: 0.5, Within: time.Second}}}},
		Latency: dataplane.LatencyTarget{Fraction: 0.5, Within: time.Second, ReadShare: new(0.75)},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestContractMetChangesOnlyWithTheCause(t *testing.T) {
	p := &api.VolumePlacement{}
	var latency dataplane.LatencyStatus
	expect := func(floor dataplane.FloorStatus, want string) {
		t.Helper()
		setContractMet(p, dataplane.Status{Phase: dataplane.Serving, Floor: floor, Latency: latency})
		c := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet)
		if got := string(c.Status) + " " + c.Reason + " " + c.Message; !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	breach := func(attainment float64, cause dataplane.Cause, backend string) dataplane.FloorStatus {
		return dataplane.FloorStatus{Breached: true, Attainment: attainment, Cause: cause, Backend: backend}
	}
	expect(dataplane.FloorStatus{}, "True NoFloor")
	p.Spec.Contract.IOPS.Reserved = 100
	expect(dataplane.FloorStatus{}, "True Met")
	expect(breach(0.4, dataplane.CauseBackendSlow, "a"), "False BackendSlow The volume got 40% of its floor over ten seconds. Backend a ")
	expect(breach(0.3, dataplane.CauseBackendSlow, "a"), "False BackendSlow The volume got 40%")
	expect(breach(0.3, dataplane.CauseBackendSlow, "b"), "False BackendSlow The volume got 30% of its floor over ten seconds. Backend b ")
	expect(breach(0.3, dataplane.CauseBackendBusy, "b"), "False BackendBusy")
	expect(breach(0, dataplane.CauseReplicaAway, "b"), "False ReplicaAway")
	expect(dataplane.FloorStatus{Attainment: 1}, "True Met")

	p.Spec.Contract = api.Contract{Latency: &api.Latency{Percentile: 99}}
	expect(dataplane.FloorStatus{}, "True Met")
	latency = dataplane.LatencyStatus{Missed: true, Attainment: 0.805}
	expect(dataplane.FloorStatus{}, "False LatencyMissed Only 80.5% of the volume's reads, writes or flushes were in time over ten seconds. No read plan")
	latency.Attainment = 0.7
	expect(dataplane.FloorStatus{}, "False LatencyMissed Only 80.5%")
	latency.Missed = false
	expect(dataplane.FloorStatus{}, "True Met")
}

func TestAReaderHasItsFloorOnTheGrantedBackendAlone(t *testing.T) {
	p := &api.VolumePlacement{
		Spec: api.VolumePlacementSpec{
			ReadOnlyMany: true, Contract: api.Contract{IOPS: api.IOPS{Reserved: 10}},
			Replicas: []api.ReplicaLocation{{Backend: "a", Floor: api.Floor{IOPS: 30}}, {Backend: "b", Floor: api.Floor{IOPS: 20}}},
		},
		Status: api.VolumePlacementStatus{Requests: []api.Request{{Node: "n", ID: "new"}}},
	}
	for name, test := range map[string]struct {
		grant api.Grant
		want  [2]int64
	}{
		"a reader":     {api.Grant{Node: "n", ID: "new", Access: api.AccessRead, Backend: "b"}, [2]int64{0, 10}},
		"the writer":   {api.Grant{Node: "n", ID: "new", Access: api.AccessWrite}, [2]int64{30, 20}},
		"a refusal":    {api.Grant{Node: "n", ID: "new", Access: api.AccessWrite, Refusal: "no"}, [2]int64{}},
		"an old grant": {api.Grant{Node: "n", ID: "old", Access: api.AccessRead, Backend: "b"}, [2]int64{}},
	} {
		p.Spec.Grants = []api.Grant{test.grant}
		settings := settingsOf(p, nil)
		keepGrantedFloor(&settings, p, "n")
		if got := [2]int64{settings.Replicas[0].Floor.IOPS, settings.Replicas[1].Floor.IOPS}; got != test.want {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}

func TestAReadersMissChangesOnlyWithTheCause(t *testing.T) {
	var request api.Request
	report := func(floor dataplane.FloorStatus) *api.Miss {
		setMissed(&request, api.Contract{IOPS: api.IOPS{Reserved: 10}}, dataplane.Status{Floor: floor})
		return request.Missed
	}
	first := report(dataplane.FloorStatus{Breached: true, Attainment: 0.4, Cause: dataplane.CauseBackendSlow, Backend: "a"})
	same := report(dataplane.FloorStatus{Breached: true, Attainment: 0.3, Cause: dataplane.CauseBackendSlow, Backend: "a"})
	other := report(dataplane.FloorStatus{Breached: true, Attainment: 0.3, Cause: dataplane.CauseReplicaAway, Backend: "a"})
	if met := report(dataplane.FloorStatus{}); first.Reason != api.ReasonBackendSlow || *same != *first || other.Reason != api.ReasonReplicaAway || met != nil {
		t.Errorf("got %v, %v, %v and %v", first, same, other, met)
	}
}
