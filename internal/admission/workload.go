package admission

import (
	"math"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/workload"
)

// Profile is a recorded workload, or zero for none.
func Profile(w *api.Workload) workload.Profile {
	if w == nil {
		return workload.Profile{}
	}
	return workload.Profile{
		At: w.At.Time, Seconds: int(w.Seconds), Rates: workload.Rates{Requests: float64(w.IOPS), Bytes: float64(w.BytesPerSecond)},
		Flushes: float64(w.FlushesPerSecond), ReadPercent: int(w.ReadPercent),
		Tails: workload.Tails{Read: w.P99.Read.Duration, Write: w.P99.Write.Duration, Flush: w.P99.Flush.Duration, ScaledFlush: w.P99.ScaledFlush.Duration},
	}
}

// WorkloadOf is a profile as the API has it.
func WorkloadOf(p workload.Profile) *api.Workload {
	whole := func(rate float64) int64 { return int64(math.Round(rate)) }
	within := func(d time.Duration) metav1.Duration { return metav1.Duration{Duration: d} }
	return &api.Workload{
		At: metav1.NewTime(p.At), Seconds: int32(p.Seconds), IOPS: whole(p.Requests), BytesPerSecond: whole(p.Bytes),
		ReadPercent: int32(p.ReadPercent), FlushesPerSecond: whole(p.Flushes),
		P99: api.Percentiles{Read: within(p.Read), Write: within(p.Write), Flush: within(p.Flush), ScaledFlush: within(p.ScaledFlush)},
	}
}
