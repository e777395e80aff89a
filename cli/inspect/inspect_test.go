package inspect

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"sigs.k8s.io/yaml"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
)

func decode[T any](t *testing.T, text string) (object T) {
	t.Helper()
	if err := yaml.UnmarshalStrict([]byte(text), &object); err != nil {
		t.Fatal(err)
	}
	return object
}

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestRatesAddUpOverNodesAndAreNeverPartial(t *testing.T) {
	at := func(seconds int64, c counters) reading {
		return reading{at: time.Unix(seconds, 0), volumes: map[string]counters{"v": c}}
	}
	before := readings{"a": at(0, counters{readBytes: 100}), "b": at(1, counters{}), "restarted": at(0, counters{reads: 9}), "gone": at(0, counters{})}
	after := readings{
		"a": at(2, counters{readBytes: 300, reads: 8, timed: 8, late: 2}), "b": at(5, counters{readBytes: 40, writtenBytes: 8, writes: 4}),
		"restarted": at(2, counters{readBytes: 50, reads: 1}), "new": at(2, counters{reads: 1}),
	}
	same(t, between(before, after, "v", []string{"a", "b"}), &Delivered{110, 2, 4, 1, new(75.0), nil})
	same(t, between(before, after, "v", nil), nil)
	for _, node := range []string{"restarted", "gone", "new"} {
		same(t, between(before, after, "v", []string{"a", node}), nil)
	}
}

func example(t *testing.T) Status {
	status := Status{scope: Scope{Namespace: "shop"}}
	for _, v := range decode[[]api.QoSVolume](t, `
- metadata: {name: big}
  spec: {size: 1Gi, replicas: {min: 2}, iops: {reserved: 900}}
  status:
    conditions:
    - {type: Ready, status: "False", reason: NotAdmitted}
    - {type: Admitted, status: "False", reason: InsufficientIOPS, message: "no\e[2Jroom"}
- metadata: {name: db}
  spec: {size: 1Gi, bandwidth: {reserved: 1Gi}}
  status:
    node: n1
    size: 4Gi
    used: 506Mi
    contract: {bandwidth: {reserved: 5Mi, limit: 20Mi}, iops: {limit: 2000}, availability: 99.9, latency: {percentile: 99, within: 10ms}}
    replicas: [{backend: a, state: InSync}, {backend: b, state: InSync}, {backend: c, state: Syncing}, {backend: d, state: Retiring}]
    conditions: [{type: ContractMet, status: "True", reason: Met, message: All is well.}, {type: Resized, status: Unknown, reason: Pending, message: The filesystem has 1Gi.}]`) {
		status.Volumes = append(status.Volumes, summarise(&v, map[string]float64{"a": 0.99, "b": 0.99, "c": 0.99}))
	}
	status.Volumes[1].Delivered = &Delivered{6 << 20, 3 << 19, 100, 20, new(99.9999), nil}
	return status
}

func TestContractsStandBesideWhatIsDelivered(t *testing.T) {
	same(t, example(t).Contracts(), `VOLUME   STATE              IN-SYNC   SIZE   USED    BANDWIDTH         DELIVERED   IOPS         DELIVERED   LATENCY       ON-TIME   AVAILABILITY   EXPECTED
big      InsufficientIOPS   0/2       -      -       -                 -           from 900     -           -             -         -              -
db       Met                2/3       4Gi    506Mi   5Mi/s to 20Mi/s   7.5Mi/s     up to 2000   120         99% in 10ms   99.99%    99.9%          99.99%

big: no [2Jroom

db: The filesystem has 1Gi.
`)
}

func TestTheBusiestComeFirstAndFitTheScreen(t *testing.T) {
	status := example(t)
	for range 30 {
		status.Volumes, status.Backends = append(status.Volumes, Volume{Name: "idle"}), append(status.Backends, Backend{Name: "idle"})
	}
	status.Backends = append(status.Backends, Backend{Name: "busy", Load: &Load{RealTimePercent: 50, BackgroundPercent: 5}})
	var firsts []string
	for line := range strings.Lines(status.Busiest(9)) {
		first, _, _ := strings.Cut(line, "  ")
		firsts = append(firsts, strings.TrimSpace(first))
	}
	same(t, firsts, []string{"VOLUME", "db", "big", "and 30 more", "", "BACKEND", "busy", "idle", "and 29 more"})
	same(t, strings.Count(status.Busiest(0), "\n"), 1+32+1+1+31)
}

func TestAVolumesOwnReservationIsNotHeldAgainstIt(t *testing.T) {
	v := decode[api.QoSVolume](t, `
spec: {size: 1Gi, replicas: {min: 1}, bandwidth: {reserved: 60Mi}, backendSelector: {matchLabels: {tier: ssd}}}
status: {placement: own, replicas: [{backend: has, node: n1, state: InSync}]}`)
	backend := func(name, tier, holds string) api.StorageBackend {
		return decode[api.StorageBackend](t, `
metadata: {name: `+name+`, labels: {tier: `+tier+`}}
spec: {disk: {node: `+name+`}, capacity: 1Ti, bandwidth: 100Mi, iops: 100000, realTimeShare: {max: 100}}
status: {reservations: [{volume: `+holds+`, bandwidth: 60Mi}]}`)
	}
	backends := []api.StorageBackend{backend("slow", "hdd", "own"), backend("full", "ssd", "other"), backend("has", "ssd", "own"), backend("left", "ssd", "own")}
	same(t, verdicts(&v, admission.Tenant{}, backends, nil), []Verdict{
		{Name: "has", Node: "n1", Replica: api.ReplicaInSync},
		{Name: "full", Node: "full", WhyNot: "has 40Mi/s free, and a replica needs 60Mi/s"},
		{Name: "left", Node: "left", WhyNot: "would do as well; among equals, the least loaded at the time are taken"},
		{Name: "slow", Node: "slow", WhyNot: "does not match backendSelector"},
	})
}
