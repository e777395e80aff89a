package backend

import (
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/uptime"
)

// refreshAvailability is how often the estimate is worked out anew while a backend
// stays as it is.
const refreshAvailability = time.Minute

// measureAvailability takes each verdict on a backend's readiness as a probe.
func measureAvailability(b *api.StorageBackend, up bool, now time.Time) {
	var record uptime.Record
	if was := b.Status.Uptime; was != nil {
		record = uptime.Record{Since: was.Since.Time, Changed: was.Changed.Time, Up: was.Up, Downtime: was.Downtime}
	}
	if record = record.Observe(now, up); !record.Since.IsZero() {
		b.Status.Uptime = &api.Uptime{Since: metav1.NewTime(record.Since), Changed: metav1.NewTime(record.Changed), Up: record.Up, Downtime: record.Downtime}
	}
	b.Status.Availability = record.Estimate(now, b.Spec.Availability)
}
