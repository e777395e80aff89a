package uptime

import (
	"math"
	"testing"
	"time"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func TestEstimateStartsFromTheStatedFigure(t *testing.T) {
	r := Record{}.Observe(start, false).Observe(start.Add(time.Hour), true)
	for age, want := range map[time.Duration]float64{2 * time.Hour: 99.875, 30 * 24 * time.Hour: 99.95375, 3000 * 24 * time.Hour: 99.9875} {
		if got := r.Estimate(start.Add(age), 99.875); got != want {
			t.Errorf("after %v up, the estimate is %v, want %v", age, got, want)
		}
	}
	if again := r.Observe(start.Add(time.Hour*48), true); again != r {
		t.Errorf("a probe that found nothing new changed the record to %+v", again)
	}
}

func TestOutageCountsWhileItLasts(t *testing.T) {
	r := Record{}.Observe(start, true).Observe(start, false)
	for length, want := range map[time.Duration]float64{time.Minute: 99.9, time.Hour: 99.76, 3000 * 24 * time.Hour: 1e-10} {
		if got := r.Estimate(start.Add(length), 99.9); got != want {
			t.Errorf("after %v down, the estimate is %v, want %v", length, got, want)
		}
	}
}

func TestEstimateComesToWhatIsMeasured(t *testing.T) {
	var r Record
	now := start
	for range 2000 {
		r = r.Observe(now, true).Observe(now.Add(98*3*time.Minute), false)
		now = now.Add(100 * 3 * time.Minute)
	}
	if got := r.Estimate(now, 99.99); math.Abs(got-98) > 0.1 {
		t.Errorf("a backend that is up for 98%% of the time is estimated at %v", got)
	}
}
