package workload

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// A scale is the figures that a person would write, in rising order. None is more
// than a quarter above the one before.
type scale[T ~int64] []T

func newScale[T ~int64](unit, from, to T) (s scale[T]) {
	for decade := unit; decade <= to; decade *= 10 {
		for _, tenths := range []T{10, 12, 15, 18, 20, 25, 30, 35, 40, 50, 60, 70, 80} {
			if figure := decade * tenths / 10; figure >= from && figure <= to {
				s = append(s, figure)
			}
		}
	}
	return s
}

const (
	kib placement.BytesPerSecond = 1 << 10
	mib placement.BytesPerSecond = 1 << 20
)

var (
	iopsScale      = newScale[placement.IOPS](1, 4, 1e9)
	bandwidthScale = append(newScale(kib, 4*kib, 3500*kib), newScale(mib, 4*mib, 1e6*mib)...)
	timeScale      = newScale(time.Microsecond, 100*time.Microsecond, time.Minute)
)

// Times are those that a suggested latency target may have, in rising order.
func Times() []time.Duration { return slices.Clone(timeScale) }

func (s scale[T]) up(figure T) T {
	i, _ := slices.BinarySearch(s, figure)
	return s[min(i, len(s)-1)]
}

// down is zero below the scale.
func (s scale[T]) down(figure T) T {
	if i, _ := slices.BinarySearch(s, figure+1); i > 0 {
		return s[i-1]
	}
	return 0
}

// twoDigits rounds down, to a whole number of units.
func twoDigits[T ~int64](figure, unit T) T {
	for figure/unit >= 100 {
		unit *= 10
	}
	return figure / unit * unit
}
