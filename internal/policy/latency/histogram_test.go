package latency

import (
	"testing"
	"time"
)

func TestEachBucketHoldsUpToItsBound(t *testing.T) {
	for bucket := range Buckets - 1 {
		var h Histogram
		h.Add(Bound(bucket))
		h.Add(Bound(bucket) + 1)
		if h.Counts[bucket] != 1 || h.Counts[bucket+1] != 1 {
			t.Errorf("%v and a nanosecond more were counted as %v", Bound(bucket), h.Counts)
		}
	}
}

func TestPercentilesOfAnInterval(t *testing.T) {
	var h Histogram
	h.Add(time.Hour)
	earlier := h
	for i := range 100 {
		h.Add(time.Duration(i+1) * time.Millisecond)
	}
	since := h.Minus(&earlier)
	for _, percent := range []float64{1, 50, 99, 100} {
		if got, exact := since.Percentile(percent), time.Duration(percent)*time.Millisecond; got < exact || got > exact*5/4 {
			t.Errorf("percentile %g is %v", percent, got)
		}
	}
	if since.Count() != 100 || since.Sum != 5050*time.Millisecond || new(Histogram).Percentile(99) != 0 {
		t.Errorf("the interval is %+v", since)
	}
}
