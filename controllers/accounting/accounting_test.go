package accounting

import (
	"math"
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestStorageIsAccountedByRateAndCheckpoint(t *testing.T) {
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	p := &api.VolumePlacement{}
	p.Spec.Size.Set(10 * gib)
	p.Spec.Replicas = []api.ReplicaLocation{
		{Backend: "disk", Cost: api.Prices{Storage: 0.1}},
		{Backend: "bucket", Cost: api.Prices{Storage: 0.02}, S3: &api.BucketReplica{}},
	}
	Update(p, start)
	first := *p.Status.Storage
	if Update(p, start.Add(month)); *p.Status.Storage != first {
		t.Errorf("a volume that was left alone got a new checkpoint: %+v", p.Status.Storage)
	}
	p.Status.Usage = &api.Usage{Replicas: []api.ReplicaUsage{{Backend: "bucket", StoredBytes: 5 * gib}}}
	Update(p, start.Add(2*month))
	p.Spec.Replicas[0].Cost.Storage = 0.2
	Update(p, start.Add(3*month))
	if got := At(p.Status.Storage, start.Add(4*month)); math.Abs(got.Cost-5.2) > 1e-9 || got.GiBMonths != 50 {
		t.Errorf("after four months the usage is %+v, want a cost of 5.2 for 50 GiB-months", got)
	}
}
