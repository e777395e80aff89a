// Package metrics exports the state of backends, volumes and the controller's replicas. It only reads the cache.
package metrics

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/accounting"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

func backendMetric(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("sluice_backend_"+name, help, []string{"backend", "node"}, nil)
}

var (
	backendReady        = backendMetric("ready", "1 if the backend is Ready, and otherwise 0.")
	backendSpace        = backendMetric("space_available", "0 while the backend's filesystem is full or down to what is kept free, and otherwise 1.")
	backendCapacity     = backendMetric("capacity_bytes", "The most that the backend's reserved bytes may come to.")
	backendStored       = backendMetric("reserved_bytes", "What the backend's replicas and caches count against its capacity.")
	backendShare        = backendMetric("reservable_time_ratio", "The part of the backend's time that Firm floors may fill.")
	backendFirm         = backendMetric("firm_time_ratio", "The part of the backend's time that Firm floors take.")
	backendSoft         = backendMetric("soft_time_ratio", "The part of the backend's time that Soft floors take.")
	backendOver         = backendMetric("over_allocated_ratio", "The part of all floors on the backend that lies beyond what floors may fill.")
	volumeLabels        = []string{"volume", "namespace", "persistentvolumeclaim"}
	backendAvailability = backendMetric("availability_ratio", "The part of the time for which the backend is estimated to be Ready.")
	storageBytes        = prometheus.NewDesc("sluice_volume_storage_bytes", "The space that is booked for the volume on all its backends.", volumeLabels, nil)
	storageUsed         = prometheus.NewDesc("sluice_volume_storage_used_bytes", "What the volume's replicas take of their disks and buckets.", volumeLabels, nil)
	storageCost         = prometheus.NewDesc("sluice_volume_storage_cost_total", "What the volume's space has cost since it was made.", volumeLabels, nil)
	volumeCondition     = prometheus.NewDesc("sluice_volume_condition", "1 if the volume's condition is True, and otherwise 0.",
		[]string{"volume", "namespace", "persistentvolumeclaim", "condition"}, nil)
	snapshotCondition = prometheus.NewDesc("sluice_snapshot_condition", "1 if the snapshot's condition is True, and otherwise 0.",
		[]string{"volume", "namespace", "volumesnapshot", "condition"}, nil)

	controllerShards  = prometheus.NewDesc("sluice_controller_buckets", "How many of the 1,024 shards of volumes this controller replica owns.", nil, nil)
	controllerLatency = prometheus.NewDesc("sluice_controller_latency_seconds", "How long this replica has lately taken over a reconcile, with its wait in the queue.", nil, nil)
	controllerLeader  = prometheus.NewDesc("sluice_controller_leader", "1 if this replica holds the Lease, and otherwise 0.", nil, nil)
)

// Collector reads its figures from the cache at each scrape, so none
// outlives its object. The leader reports the backends and each replica its own
// volumes, so that sums come out right.
type Collector struct {
	Cache  client.Reader
	Member *ownership.Member
}

// Describe implements prometheus.Collector.
func (Collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		backendReady, backendSpace, backendCapacity, backendStored, backendShare, backendFirm, backendSoft, backendOver, backendAvailability,
		storageBytes, storageUsed, storageCost, volumeCondition, snapshotCondition, controllerShards, controllerLatency, controllerLeader, backendOrphans,
	} {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	shards, leads := c.Member.Shards(), c.Member.Lead() != 0
	out <- gauge(controllerShards, float64(len(shards)))
	out <- gauge(controllerLatency, c.Member.Latency().Seconds())
	out <- gauge(controllerLeader, oneIf(leads))
	if leads {
		c.collectBackends(ctx, out)
		c.collectOrphans(ctx, out)
	}
	for _, shard := range shards {
		if err := c.collectVolumes(ctx, shard, out); err != nil {
			out <- prometheus.NewInvalidMetric(volumeCondition, err)
			return
		}
	}
}

func gauge(desc *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (c Collector) collectBackends(ctx context.Context, out chan<- prometheus.Metric) {
	var backends api.StorageBackendList
	if err := c.Cache.List(ctx, &backends, client.UnsafeDisableDeepCopy); err != nil {
		out <- prometheus.NewInvalidMetric(backendReady, err)
	}
	for i := range backends.Items {
		b := &backends.Items[i]
		room := ledger.Backend{StorageBackend: b}.Room()
		for desc, value := range map[*prometheus.Desc]float64{
			backendReady:        oneIf(b.Available() && !b.Full()),
			backendSpace:        oneIf(!room.NoSpace),
			backendCapacity:     float64(room.Capacity),
			backendStored:       float64(room.Stored),
			backendAvailability: b.Status.Availability / 100,
			backendShare:        room.Share,
			backendFirm:         room.Firm,
			backendSoft:         room.Soft,
			backendOver:         room.OverAllocated(),
		} {
			out <- gauge(desc, value, b.Name, b.Spec.Disk.Node)
		}
	}
}

func (c Collector) collectVolumes(ctx context.Context, shard balance.Shard, out chan<- prometheus.Metric) error {
	var placements api.VolumePlacementList
	if err := c.Cache.List(ctx, &placements, index.InShard(shard), client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	for i := range placements.Items {
		CollectVolume(&placements.Items[i], out)
	}
	return nil
}

// CollectVolume sends the metrics of one placement.
func CollectVolume(p *api.VolumePlacement, out chan<- prometheus.Metric) {
	claim := ptr.Deref(p.Spec.Claim, api.ClaimReference{})
	conditions, name := volumeCondition, claim.Name
	if snapshot := p.Spec.Snapshot; snapshot != nil {
		conditions, claim.Namespace, name = snapshotCondition, snapshot.Namespace, snapshot.Name
	}
	if p.Status.Storage != nil {
		usage := accounting.At(p.Status.Storage, time.Now())
		out <- gauge(storageBytes, float64(usage.Bytes), p.Name, claim.Namespace, claim.Name)
		out <- prometheus.MustNewConstMetric(storageCost, prometheus.CounterValue, usage.Cost, p.Name, claim.Namespace, claim.Name)
		if usage.UsedBytes > 0 {
			out <- gauge(storageUsed, float64(usage.UsedBytes), p.Name, claim.Namespace, claim.Name)
		}
	}
	// One that only waits for its images to be removed should raise no alert.
	if p.Spec.Erase {
		return
	}
	for _, each := range p.Status.Conditions {
		// That is the answer to a request, which may long have been withdrawn.
		if each.Type != api.ConditionResized {
			out <- gauge(conditions, oneIf(each.Status == metav1.ConditionTrue), p.Name, claim.Namespace, name, each.Type)
		}
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

var backendOrphans = backendMetric("orphaned_images", "How many images on the backend no volume accounts for. It is absent while there are none.")

// collectOrphans covers the backends that the cluster does not have, too.
func (c Collector) collectOrphans(ctx context.Context, out chan<- prometheus.Metric) {
	var orphans api.OrphanedImageList
	if err := c.Cache.List(ctx, &orphans, client.UnsafeDisableDeepCopy); err != nil {
		out <- prometheus.NewInvalidMetric(backendOrphans, err)
	}
	type site struct{ backend, node string }
	counts := map[site]float64{}
	for i := range orphans.Items {
		counts[site{orphans.Items[i].Status.Backend, orphans.Items[i].Status.Node}]++
	}
	for at, count := range counts {
		out <- gauge(backendOrphans, count, at.backend, at.node)
	}
}
