package admission

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// flushing books a floor on a backend of measuredOn, where a request and a flush each take a thousandth of a second.
func flushing(b *api.StorageBackend, namespace string, iops, flushes int64) {
	volume := fmt.Sprintf("%s-%s-%d", namespace, b.Name, len(b.Status.Reservations))
	b.Status.Reservations = append(b.Status.Reservations, api.Reservation{Namespace: namespace, Volume: volume, Resources: api.Resources{IOPS: iops}})
	b.Status.Flushes = append(b.Status.Flushes, api.VolumeFlushes{Volume: volume, PerSecond: flushes})
}

func freeTo(tenant Tenant, backends []api.StorageBackend) placement.IOPS {
	return tenant.Among(&backends[0], backends, "", "").Free().IOPS
}

func TestFlushesCountAgainstOthersOnlyWithinTheAllowance(t *testing.T) {
	unbounded := func(namespace string) Tenant {
		return TenantOf(namespace, []api.QoSQuota{decoded[api.QoSQuota](t, "{metadata: {namespace: "+namespace+"}, spec: {bandwidth: 1Ti, iops: 1000000000}}")})
	}
	for name, c := range map[string]struct {
		iops, flushes                            int64
		other, otherUnbounded, own, ownUnbounded placement.IOPS
	}{
		"a few":                {iops: 100, flushes: 100, other: 450, otherUnbounded: 700, own: 250, ownUnbounded: 700},
		"beyond the allowance": {iops: 100, flushes: 600, other: 450, otherUnbounded: 450, own: 0, ownUnbounded: 200},
		"beyond the device":    {iops: 450, flushes: 5000, other: 450, otherUnbounded: 450, own: 0, ownUnbounded: 0},
		"of floors beyond it":  {iops: 600, flushes: 200, other: 100, otherUnbounded: 100, own: 0, ownUnbounded: 100},
	} {
		backends := measuredOn(t, "", "x", "x")
		flushing(&backends[0], "a", c.iops/2, c.flushes/2)
		flushing(&backends[0], "a", c.iops/2, c.flushes/2)
		got := []placement.IOPS{freeTo(TenantOf("b", nil), backends), freeTo(unbounded("b"), backends), freeTo(TenantOf("a", nil), backends), freeTo(unbounded("a"), backends)}
		if want := []placement.IOPS{c.other, c.otherUnbounded, c.own, c.ownUnbounded}; !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}

func TestWhatOneNamespaceKeepsLeavesAnotherItsAllowance(t *testing.T) {
	empty := measuredOn(t, "", "x", "y", "z")
	rapid.Check(t, func(t *rapid.T) {
		backends := (&api.StorageBackendList{Items: empty[:rapid.IntRange(1, 3).Draw(t, "backends")]}).DeepCopy().Items
		for left := int64(450); left > 0 && rapid.IntRange(0, 9).Draw(t, "more") > 0; {
			iops := rapid.Int64Range(1, left).Draw(t, "iops")
			flushing(&backends[rapid.IntRange(0, len(backends)-1).Draw(t, "backend")], "a", iops, rapid.Int64Range(0, 5000).Draw(t, "flushes"))
			left -= iops
		}
		if free := freeTo(TenantOf("b", nil), backends); free != 450 {
			t.Fatalf("another namespace may have %v", free)
		}
	})
}

func TestAllotments(t *testing.T) {
	for name, c := range map[string]struct{ a, b, wantA, wantB float64 }{
		"small floors":              {a: 10, b: 100, wantA: 0.5, wantB: 0.5},
		"a large one under a quota": {a: 90, b: 720, wantA: 0.2, wantB: 0.8},
	} {
		b := &measuredOn(t, "", "x")[0]
		flushing(b, "a", int64(c.a), 0)
		flushing(b, "b", int64(c.b/2), 0)
		flushing(b, "b", int64(c.b/2), 0)
		b.Status.Reservations = append(b.Status.Reservations, api.Reservation{Namespace: "c", Volume: "soft", Soft: true, Resources: api.Resources{IOPS: 400}})
		got := Allotments(b)
		if len(got) != 2 || math.Abs(got["a"].Part-c.wantA)+math.Abs(got["b"].Part-c.wantB) > 1e-9 || !slices.Equal(got["b"].Volumes, []string{"b-b0-1", "b-b0-2"}) {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestFlushesThatWouldNotGiveWayCountInFull(t *testing.T) {
	for name, c := range map[string]struct {
		flusher, other int
		want           placement.IOPS
	}{
		"on another backend of the device": {flusher: 1, other: 0, want: 150},
		"to a floor on another backend":    {flusher: 0, other: 1, want: 150},
		"but not among one backend's":      {flusher: 0, other: 0, want: 400},
	} {
		backends := measuredOn(t, "", "x", "x")
		flushing(&backends[c.flusher], "a", 100, 600)
		flushing(&backends[c.other], "c", 50, 0)
		if free := freeTo(TenantOf("b", nil), backends); free != c.want {
			t.Errorf("%s: another namespace may have %v, want %v", name, free, c.want)
		}
	}
}

func TestFlushesThatNoAllowanceBoundsAreCountedAndKept(t *testing.T) {
	for name, c := range map[string]struct {
		quota, stated               string
		slow                        bool
		iops, flushes, laterFlushes int64
		free                        placement.IOPS
		sure                        float64
	}{
		"under a quota":                  {quota: "iops: 500", iops: 450, flushes: 300, free: 150, sure: 750},
		"a small floor under one":        {quota: "iops: 500", iops: 100, flushes: 600, free: 200, sure: 700},
		"beyond the device's allowance":  {iops: 500, flushes: 250, free: 150, sure: 750},
		"beyond the backend's":           {stated: "iops: 400", iops: 200, flushes: 600, free: 100, sure: 800},
		"within what others leave":       {quota: "iops: 500", iops: 100, flushes: 5000, laterFlushes: 200, free: 0, sure: 650},
		"not under another kind's quota": {quota: "bandwidth: 1Gi", iops: 450, flushes: 300, free: 450, sure: 450},
		"not for a slow spell":           {slow: true, iops: 450, flushes: 300, free: 350, sure: 450},
	} {
		backends := measuredOn(t, c.stated, "x")
		b := &backends[0]
		if c.slow {
			b.Status.DeliveredPercent = new(int32(80))
		}
		flushing(b, "a", c.iops, c.flushes)
		b.Status.QuotaNamespaces = QuotaNamespaces(b, []api.QoSQuota{decoded[api.QoSQuota](t, "{metadata: {namespace: a}, spec: {"+c.quota+"}}")})
		free := freeTo(TenantOf("b", nil), backends)
		flushing(b, "b", 50, c.laterFlushes)
		if sure := 900 * Allotments(b)["a"].Part; free != c.free || math.Abs(sure-c.sure) > 1e-6 {
			t.Errorf("%s: another may have %v and it keeps %v, want %v and %v", name, free, sure, c.free, c.sure)
		}
	}
}
