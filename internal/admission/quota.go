package admission

import (
	"math"

	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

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
