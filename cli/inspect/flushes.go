package inspect

import (
	"math"
	"time"

	dto "github.com/prometheus/client_model/go"
	"k8s.io/utils/ptr"
)

const flushHistogram = "sluice_volume_flush_latency_seconds"

// Flushes are those that ended in an interval.
type Flushes struct {
	PerSecond   float64 `json:"perSecond"`
	MeanSeconds float64 `json:"meanSeconds"`
	// P99Seconds is rounded up to a bucket of the agent's histogram. The last stands for any longer time too.
	P99Seconds float64 `json:"p99Seconds"`
}

// flushesBetween is nil if there were none, or if an agent does not time them.
func flushesBetween(from, to *dto.Histogram, seconds float64) *Flushes {
	if to.GetSampleCount() <= from.GetSampleCount() || len(to.GetBucket()) != len(from.GetBucket()) {
		return nil
	}
	count := float64(to.GetSampleCount() - from.GetSampleCount())
	f := &Flushes{PerSecond: count / seconds, MeanSeconds: (to.GetSampleSum() - from.GetSampleSum()) / count}
	for i, bucket := range to.GetBucket() {
		if !math.IsInf(bucket.GetUpperBound(), 1) {
			f.P99Seconds = bucket.GetUpperBound()
		}
		if 100*(float64(bucket.GetCumulativeCount())-float64(from.GetBucket()[i].GetCumulativeCount())) >= 99*count {
			break
		}
	}
	return f
}

func (v Volume) flushes() *Flushes { return ptr.Deref(v.Delivered, Delivered{}).Flushes }

var flushHeadings = []string{"FLUSHES", "FLUSH-MEAN", "FLUSH-P99"}

func (f *Flushes) cells() []string {
	if f == nil {
		return make([]string, len(flushHeadings))
	}
	spell := func(seconds float64) string { return brief(time.Duration(seconds * float64(time.Second))) }
	return []string{whole(f.PerSecond), spell(f.MeanSeconds), spell(f.P99Seconds)}
}
