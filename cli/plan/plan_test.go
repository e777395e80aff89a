package plan

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/manifest"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

var server *apitest.Server

func TestMain(m *testing.M) { apitest.Main(m, &server) }

func object(kind, name, spec string) string {
	return fmt.Sprintf("{apiVersion: storage.sluice.dev/v1alpha1, kind: %s, metadata: {name: %s}, spec: {%s}}\n---\n", kind, name, spec)
}

func backend(name, spec string) string {
	return object("StorageBackend", name, fmt.Sprintf("disk: {node: %s, path: /mnt/d}, %s", name, spec))
}

func read(t *testing.T, documents ...string) manifest.Objects {
	in, err := manifest.Read(t.Context(), []string{"-"}, strings.NewReader(strings.Join(documents, "")))
	apitest.Must(t, err)
	return in
}

// expect compares each volume's replicas, or the code of its refusal.
func expect(t *testing.T, report Report, want ...string) {
	t.Helper()
	var got []string
	for _, v := range report.Volumes {
		got = append(got, v.Code+strings.Join(v.Replicas, ","))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q: %+v", got, want, report)
	}
}

func TestEachVolumeGetsWhatTheEarlierOnesLeft(t *testing.T) {
	const floor = "size: 1Gi, replicas: {min: 1}, bandwidth: {reserved: 60Mi}"
	expect(t, Make(read(t,
		backend("cheap", "capacity: 10Gi, bandwidth: 100Mi, iops: 10000"),
		backend("dear", "capacity: 10Gi, bandwidth: 100Mi, iops: 10000, cost: {storage: 1}"),
		object("QoSQuota", "floors", "bandwidth: 125Mi"),
		object("QoSVolume", "first", floor), object("QoSVolume", "second", floor), object("QoSVolume", "third", floor),
		object("QoSVolume", "over-quota", "size: 1Gi, bandwidth: {reserved: 10Mi}"),
		object("QoSVolume", "large", "size: 10Gi"),
		object("QoSVolume", "picky", "size: 1Gi, backendSelector: {matchLabels: {tier: ssd}}"),
		object("QoSVolume", "available", "size: 1Gi, replicas: {min: 1}, availability: 99.99"),
	), readplan.Best), "cheap", "dear", api.ReasonInsufficientBandwidth, api.ReasonQuotaExceeded,
		api.ReasonInsufficientCapacity, api.ReasonTooFewBackends, "cheap,dear")
}

func TestAPlanCountsFootprintsAndTheLargestFile(t *testing.T) {
	one := func(name, size string) string { return object("QoSVolume", name, "replicas: {min: 1}, size: "+size) }
	in := read(t, backend("reported", ""), one("too-large", "1025Mi"), one("first", "1Gi"), one("second", "1Gi"), one("third", "970Mi"))
	in.Backends[0].Status.Capacity, in.Backends[0].Status.MaxFileSize = new(resource.MustParse("2Gi")), new(resource.MustParse("1Gi"))
	expect(t, Make(in, readplan.Best), api.ReasonInsufficientCapacity, "reported", api.ReasonInsufficientCapacity, "reported")
	expect(t, Make(read(t, backend("unknown", ""), one("largest", "16Ti")), readplan.Best), "unknown")
}

func TestANamespaceWithNoQuotaHasHalfOfEachBackend(t *testing.T) {
	const floor = "size: 1Gi, replicas: {min: 1}, bandwidth: {reserved: 30Mi}"
	in := read(t, backend("only", "capacity: 10Gi, bandwidth: 100Mi, iops: 10000"),
		object("QoSVolume", "first", floor), object("QoSVolume", "second", floor), object("QoSVolume", "theirs", floor))
	in.Volumes[2].Namespace = "other"
	expect(t, Make(in, readplan.Best), "only", api.ReasonQuotaExceeded, "only")
}

func TestTheTableSaysWhy(t *testing.T) {
	const rated = "bandwidth: 1Gi, iops: 1000, availability: 99, "
	got := Make(read(t,
		backend("cheap", rated+"cost: {read: 1, storage: 0.001}, latency: [{percentile: 80, within: 5ms}]"),
		backend("dear", rated+"capacity: 1Ti, cost: {read: 10, write: 2}, latency: [{percentile: 100, within: 2ms}]"),
		object("QoSVolume", "db", "size: 1Gi, latency: {percentile: 95, within: 10ms}"),
		object("QoSVolume", "fast", "size: 1Gi, latency: {percentile: 95, within: 1ms}"),
	), readplan.Best).Text()
	const want = `VOLUME   ADMITTED   REPLICAS     AVAILABILITY   1M READS   1M WRITES   STORAGE/MONTH
db       yes        cheap,dear   99.99%         2.50       2.00        0.0010
fast     no         -            -              -          -           -

db answers 95% of reads within 10ms:
  25% ask cheap
  75% ask cheap, then dear if unanswered after 8ms

fast is refused: cannot keep 95% within 1 ms with 2 replicas: the best possible is 95% within 2 ms. Ask for that, or add a backend that is faster.

Note: no capacity is stated for cheap, so any size is taken to fit.
`
	if got != want {
		t.Errorf("got:\n%s", got)
	}
}

func TestAClusterGivesItsBackendsZonesAndReservations(t *testing.T) {
	there := read(t,
		backend("a", "capacity: 2Gi"), backend("b", "capacity: 2Gi"), backend("c", "capacity: 2Gi, cost: {storage: 1}"),
		backend("down", "capacity: 1Ti"), object("QoSVolume", "old", "size: 1Gi"),
	)
	for _, b := range there.Backends {
		zone := map[string]string{"a": "east", "b": "east", "c": "west", "down": "west"}[b.Name]
		apitest.Must(t, server.Create(t.Context(), &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: b.Name, Labels: map[string]string{corev1.LabelTopologyZone: zone}}}))
		apitest.Must(t, server.Create(t.Context(), &b))
		if b.Name == "down" {
			b.Status.Conditions = []metav1.Condition{{Type: api.ConditionReady, Status: metav1.ConditionFalse, Reason: "AgentAway", LastTransitionTime: metav1.Now()}}
		} else if b.Name != "b" {
			b.Status.Reservations = []api.Reservation{ledger.Entry("", "pvc-1", placement.Booking{Resources: placement.Resources{Size: 1 << 30}})}
		}
		apitest.Must(t, server.Status().Update(t.Context(), &b))
	}
	old := &there.Volumes[0]
	apitest.Must(t, server.Create(t.Context(), old))
	old.Status.Placement = "pvc-1"
	apitest.Must(t, server.Status().Update(t.Context(), old))

	in := read(t, object("QoSVolume", "large", "size: 2Gi"), object("QoSVolume", "new", "size: 1Gi"), object("QoSVolume", "old", "size: 1Gi"))
	_, err := AddCluster(t.Context(), server, &in)
	apitest.Must(t, err)
	expect(t, Make(in, readplan.Best), api.ReasonInsufficientCapacity, "b,c", "a,c")
}

func TestDrainsAndReadOnlyManyAreTreatedAsTheControllerDoes(t *testing.T) {
	const rates, shared = "capacity: 10Gi, bandwidth: 100Mi, iops: 10000", "size: 1Gi, accessMode: ReadOnlyMany, "
	report := Make(read(t,
		backend("disk", rates+", cost: {storage: 1}"),
		backend("draining", rates+", drain: true"),
		object("StorageBackend", "bucket", "s3: {bucket: data, secretRef: {name: keys}}"),
		object("QoSQuota", "floors", "bandwidth: 1Gi"),
		object("QoSVolume", "first", shared+"replicas: {min: 1}, bandwidth: {reserved: 60Mi}"),
		object("QoSVolume", "written", "size: 1Gi, replicas: {min: 1}, bandwidth: {reserved: 60Mi}"),
		object("QoSVolume", "second", shared+"replicas: {min: 1}, bandwidth: {reserved: 60Mi}"),
		object("QoSVolume", "vast", shared+"replicas: {min: 1}, bandwidth: {reserved: 95Mi}"),
		object("QoSVolume", "twice", shared),
	), readplan.Best)
	expect(t, report, "disk", "disk", "disk", api.ReasonInsufficientBandwidth, api.ReasonTooFewBackends)
	if why := report.Volumes[4].Reason; !strings.Contains(why, "draining is draining") || !strings.Contains(why, "bucket is in S3") {
		t.Errorf("the refusal is %q", why)
	}
}
