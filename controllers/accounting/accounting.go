// Package accounting adds up the space that a volume takes over time, and its cost.
// It does no I/O and reads no clock.
package accounting

import (
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	month = 730 * time.Hour
	gib   = 1 << 30
)

// Update moves p's checkpoint to now if what is booked for it, or the price of
// that, has changed. So a volume that is left alone causes no writes.
func Update(p *api.VolumePlacement, now time.Time) {
	var bytes int64
	var perMonth float64
	for _, replica := range p.Spec.Replicas {
		held := heldBy(p, replica)
		bytes += held
		perMonth += float64(held) / gib * replica.Cost.Storage
	}
	was := p.Status.Storage
	if was == nil && len(p.Spec.Replicas) == 0 {
		return
	}
	if was == nil || was.Bytes != bytes || was.CostPerMonth != perMonth {
		// The API keeps whole seconds.
		next := At(was, now.Truncate(time.Second))
		next.Bytes, next.CostPerMonth = bytes, perMonth
		p.Status.Storage = &next
	}
	p.Status.Storage.UsedBytes, _ = useOf(p)
}

// useOf is what p's replicas take of their disks and buckets, together and at most.
// The sum is zero while an image on a disk has not been measured.
func useOf(p *api.VolumePlacement) (sum, largest int64) {
	measured := true
	for _, replica := range p.Spec.Replicas {
		var used int64
		if image := volume.Image(p, replica.Backend); replica.S3 != nil {
			used = heldBy(p, replica)
		} else if image != nil && image.ID != "" {
			used, measured = image.UsedBytes, measured && image.UsedBytes > 0
		}
		sum, largest = sum+used, max(largest, used)
	}
	if !measured {
		sum = 0
	}
	return sum, largest
}

// LargestUse is nil until a replica has been measured.
func LargestUse(p *api.VolumePlacement) *resource.Quantity {
	const mib = 1 << 20
	_, largest := useOf(p)
	if largest == 0 {
		return nil
	}
	return resource.NewQuantity((largest+mib-1)/mib*mib, resource.BinarySI)
}

// heldBy is a disk replica's size, which is set aside whether or not it is
// written, or what the engine last found in an S3 replica's bucket.
func heldBy(p *api.VolumePlacement, replica api.ReplicaLocation) int64 {
	if replica.S3 == nil {
		return p.Spec.Size.Value()
	}
	if p.Status.Usage != nil {
		for _, usage := range p.Status.Usage.Replicas {
			if usage.Backend == replica.Backend {
				return usage.StoredBytes
			}
		}
	}
	return 0
}

// At carries a checkpoint, which may be nil, forward at its rate.
func At(checkpoint *api.StorageUsage, now time.Time) api.StorageUsage {
	if checkpoint == nil {
		return api.StorageUsage{At: metav1.NewTime(now)}
	}
	usage := *checkpoint
	if months := now.Sub(usage.At.Time).Hours() / month.Hours(); months > 0 {
		usage.At = metav1.NewTime(now)
		usage.GiBMonths += float64(usage.Bytes) / gib * months
		usage.Cost += usage.CostPerMonth * months
	}
	return usage
}
