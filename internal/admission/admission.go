// Package admission puts the API's objects into the terms of the placement
// policy, so that the controller and the command line decide alike. It does no
// I/O, and expects objects that have had the CRDs' defaults applied.
package admission

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	// mostReplicas is replicas.max when that is left out.
	mostReplicas = 8
	// bucketCapacity is an S3 backend's when it states none.
	bucketCapacity = 1 << 50
	// usualFileSize is ext4's largest, with blocks of 4 KiB.
	usualFileSize = 16<<40 - 4<<10
)

// smallest is what mkfs needs: ext4 for its journal, and xfs to run at all.
var smallest = map[api.FSType]placement.Bytes{api.FSTypeExt4: 8 * placement.MiB, api.FSTypeXFS: 300 * placement.MiB}

// Size is the least whole number of MiB that holds so many bytes and the
// filesystem. A Block volume's fsType is empty.
func Size(bytes int64, fsType api.FSType) placement.Bytes {
	return max((placement.Bytes(bytes)+placement.MiB-1)/placement.MiB*placement.MiB, placement.MiB, smallest[fsType])
}

// Floors are a contract's.
func Floors(c api.Contract) placement.Resources {
	return placement.Resources{Bandwidth: placement.BytesPerSecond(c.Bandwidth.Floor()), IOPS: placement.IOPS(c.IOPS.Reserved)}
}

// Contract is a volume of a size under a contract. A ReadOnlyMany one has no attach yet.
func Contract(size int64, readOnlyMany bool, c api.Contract) placement.Contract {
	contract := placement.Contract{
		Resources:    Floors(c).Plus(placement.Resources{Size: placement.Bytes(size)}),
		ReadPercent:  int(ptr.Deref(c.ReadPercent, 0)),
		MixStated:    c.ReadPercent != nil,
		Replicas:     int(c.Replicas.Min),
		MaxReplicas:  int(cmp.Or(c.Replicas.Max, mostReplicas)),
		Soft:         c.Admission == api.AdmissionSoft,
		ByLabel:      requiresLabel(c.BackendSelector),
		Shared:       readOnlyMany,
		Availability: c.Availability / 100,
	}
	if c.Latency != nil {
		contract.Latency = step(*c.Latency)
	}
	return contract
}

// Asked is what a QoSVolume asks for.
func Asked(spec api.QoSVolumeSpec) placement.Contract {
	if spec.VolumeMode == corev1.PersistentVolumeBlock {
		spec.FSType = ""
	}
	return Contract(int64(Size(spec.Size.Value(), spec.FSType)), spec.AccessMode == corev1.ReadOnlyMany, spec.Contract)
}

func step(l api.Latency) readplan.Step {
	return readplan.Step{Fraction: l.Percentile / 100, Within: l.Within.Duration}
}

// Selector is a contract's backendSelector.
func Selector(c api.Contract) (labels.Selector, error) {
	if c.BackendSelector == nil {
		return labels.Everything(), nil
	}
	selector, err := metav1.LabelSelectorAsSelector(c.BackendSelector)
	if err != nil {
		return nil, fmt.Errorf("backendSelector is not valid: %w", err)
	}
	return selector, nil
}

// requiresLabel is false of a selector that only rules backends out, which matches a bucket by accident.
func requiresLabel(s *metav1.LabelSelector) bool {
	return s != nil && (len(s.MatchLabels) > 0 || slices.ContainsFunc(s.MatchExpressions, func(r metav1.LabelSelectorRequirement) bool {
		return r.Operator == metav1.LabelSelectorOpIn || r.Operator == metav1.LabelSelectorOpExists
	}))
}

// Matches reports whether a selector picks b. Beside its own labels, a disk
// backend counts as having the NodeLabel of its node.
func Matches(selector labels.Selector, b *api.StorageBackend) bool {
	if b.Spec.S3 != nil || selector.Empty() {
		return selector.Matches(labels.Set(b.Labels))
	}
	return selector.Matches(labels.Merge(b.Labels, labels.Set{api.NodeLabel(b.Spec.Disk.Node): ""}))
}

// Backend is b, in its node's zone, with whatever one volume has reserved there
// left out. It knows nothing of the other backends on its device: see Among. Offer completes it.
func Backend(b *api.StorageBackend, zone, volume string) placement.Backend {
	return backendWith(b, zone, Room(b, volume))
}

func backendWith(b *api.StorageBackend, zone string, room placement.Room) placement.Backend {
	backend := placement.Backend{
		Name:         b.Name,
		Site:         placement.Site{Node: b.Spec.Disk.Node, Zone: zone},
		Room:         room,
		Availability: cmp.Or(b.Status.Availability, b.Spec.Availability) / 100,
		Prices:       placement.Prices(b.Spec.Cost),
	}
	backend.Latency, backend.Flush, backend.Measured = latencies(b)
	if b.Spec.S3 != nil {
		backend.Site = placement.Site{Bucket: b.Name}
	}
	return backend
}

// Offer adds to b's view its bid for a volume, or why it takes no replica of it.
// A backend that no cluster has reported on is taken to be Ready.
func Offer(b *api.StorageBackend, view placement.Backend, c placement.Contract, weights bidding.Weights) placement.Backend {
	view.Room = view.For(c)
	view.Bid = weights.Bid(bidding.Request{Floor: Rate(view.Rates, c.Demand()), Soft: c.Soft}, bidding.Offer{Backend: Bidder(b, view.Room)})
	switch absence := b.Absence(); {
	case b.Spec.Drain:
		view.Unfit = placement.Draining
	case b.Closed() != "":
		view.Unfit = b.Closed()
	case absence != nil:
		view.Unfit = fmt.Sprintf("is not Ready (%s)", absence.Reason)
	case b.Spec.S3 != nil && c.Shared:
		view.Unfit = "is in S3, where a ReadOnlyMany volume can have no replica"
	case b.Spec.S3 != nil && c.Size > objectstore.MaxVolumeSize:
		view.Unfit = fmt.Sprintf("holds volumes of up to %v", placement.Bytes(objectstore.MaxVolumeSize))
	case b.Spec.S3 != nil && !c.ByLabel && !b.Spec.AnyVolume:
		view.Unfit = "is in S3, and must be asked for by a label in backendSelector or have anyVolume set"
	}
	return view
}

// Rates are those that a backend is relied on for, with any mix of reads and writes.
func Rates(b *api.StorageBackend) scheduler.Rates { return speeds(b).Rates }

// Room is what a backend has, and what all but one volume have booked of it.
func Room(b *api.StorageBackend, except string) placement.Room { return Beside(b, nil, except, except) }

// booked is Room with no flushes.
func booked(b *api.StorageBackend, except string) placement.Room {
	s := speeds(b)
	room := placement.Room{
		NoSpace: meta.IsStatusConditionFalse(b.Status.Conditions, api.ConditionSpaceAvailable),
		Rates:   s.Rates, ReadRates: s.ReadRates, Device: deviceOf(b),
		Share: float64(min(ptr.Deref(b.Spec.RealTimeShare.Max, 0), ptr.Deref(b.Status.DeliveredPercent, 100))) / 100,
	}
	// A stated capacity bounds the sizes, whatever the disk has.
	room.ByFootprint = b.Spec.S3 == nil && b.Spec.Capacity == nil
	if b.Spec.S3 == nil {
		room.MaxSize = MaxSize(b)
	}
	if capacity := cmp.Or(b.Spec.Capacity, b.Status.Capacity); capacity != nil {
		room.Capacity = placement.Bytes(capacity.Value())
	} else if b.Spec.S3 != nil {
		room.Capacity = bucketCapacity
	}
	for i := range b.Status.Reservations {
		if held := &b.Status.Reservations[i]; held.Volume != except {
			room = room.With(Booking(held))
		}
	}
	room.Stored += besideReplicas(b)
	return room
}

// MaxSize is that of the largest volume whose image a disk backend can hold. One that is
// nil, or whose agent has not said, is taken to be on ext4.
func MaxSize(b *api.StorageBackend) placement.Bytes {
	size := placement.Bytes(usualFileSize)
	if b != nil && b.Status.MaxFileSize != nil {
		size = placement.Bytes(b.Status.MaxFileSize.Value())
	}
	return max(size/placement.MiB, 1) * placement.MiB
}

// besideReplicas is what caches, and images with no reservation, take of a backend.
func besideReplicas(b *api.StorageBackend) (bytes placement.Bytes) {
	if space := b.Status.Space; space != nil {
		bytes = placement.Bytes(space.Unnamed.Value())
	}
	for i := range b.Status.Caches {
		bytes += placement.Bytes(b.Status.Caches[i].Size.Value())
	}
	return bytes
}

// Footprint is what a disk backend has booked of its filesystem, whether or not it states a capacity.
func Footprint(b *api.StorageBackend) placement.Bytes {
	bytes := besideReplicas(b)
	for i := range b.Status.Reservations {
		bytes += placement.Footprint(placement.Bytes(b.Status.Reservations[i].Size.Value()))
	}
	return bytes
}

// Booking is what a reservation holds.
func Booking(r *api.Reservation) placement.Booking {
	return placement.Booking{Soft: r.Soft, ReadPercent: int(r.ReadPercent), Resources: placement.Resources{
		Size:      placement.Bytes(r.Size.Value()),
		Bandwidth: placement.BytesPerSecond(r.Bandwidth.Value()),
		IOPS:      placement.IOPS(r.IOPS),
	}}
}

// Reason is the condition's reason for a refusal.
func Reason(lack placement.Lack) string {
	return map[placement.Lack]string{
		placement.LackBackends:     api.ReasonTooFewBackends,
		placement.LackSize:         api.ReasonInsufficientCapacity,
		placement.LackBandwidth:    api.ReasonInsufficientBandwidth,
		placement.LackIOPS:         api.ReasonInsufficientIOPS,
		placement.LackQuota:        api.ReasonQuotaExceeded,
		placement.LackAvailability: api.ReasonInsufficientAvailability,
		placement.LackLatency:      api.ReasonLatencyUnattainable,
	}[lack]
}

// Quota is q as one volume finds it.
func Quota(q *api.QoSQuota, volume string) placement.Quota {
	limit := placement.Resources{Bandwidth: math.MaxInt64, IOPS: placement.IOPS(ptr.Deref(q.Spec.IOPS, math.MaxInt64))}
	if q.Spec.Bandwidth != nil {
		limit.Bandwidth = placement.BytesPerSecond(q.Spec.Bandwidth.Value())
	}
	return placement.Quota{Name: q.Name, Limit: limit, Used: SumWithout(q.Status.Reservations, volume)}
}

// SumWithout is what all but one volume have reserved.
func SumWithout(reservations []api.Reservation, volume string) (total placement.Resources) {
	for i := range reservations {
		if held := &reservations[i]; held.Volume != volume {
			total = total.Plus(Booking(held).Resources)
		}
	}
	return total
}
