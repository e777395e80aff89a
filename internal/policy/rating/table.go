package rating

import (
	"math"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Percentiles are a Table's rows. Those between the round ones are what each of three
// replicas must keep, for all of them together to keep the round one below.
var Percentiles = [...]float64{50, 90, 97, 99, 99.7, 99.9, 99.97, 99.99, 99.999}

// A Table has the time within which each of the Percentiles is answered.
type Table [len(Percentiles)]time.Duration

// Tables are those of a device's three kinds of request.
type Tables struct{ Read, Write, Flush Table }

// leastBeyond is how many samples must lie beyond a percentile for them to say where it is.
const leastBeyond = 2

// TableOf sorts some latencies, of which there must be one. Past the last percentile
// that they can tell, it takes the time to double with each further nine.
func TableOf(samples []time.Duration) (t Table) {
	slices.Sort(samples)
	count := float64(len(samples))
	known := min(leastBeyond/count, 0.5)
	for i, percentile := range Percentiles {
		late := 1 - percentile/100
		told := max(late, known)
		t[i] = samples[len(samples)-1-int(told*count+1e-9)]
		t[i] = max(time.Duration(float64(t[i])*math.Pow(2, math.Log10(told/late))), time.Microsecond)
	}
	return t
}

// CDF returns the table as plans read it.
func (t Table) CDF() (c readplan.CDF) {
	for i, within := range t {
		if i+1 == len(t) || within < t[i+1] {
			c = append(c, readplan.Step{Fraction: Percentiles[i] / 100, Within: within})
		}
	}
	return c
}

// Slower returns the longer time of each row.
func (t Table) Slower(other Table) Table {
	for i := range t {
		t[i] = max(t[i], other[i])
	}
	return t
}

// Refutes returns a step of a stated distribution that the table misses by more than a factor, and the time that
// it has for it. It goes by no row beyond the 99th percentile, since those are mostly not observed.
func (t Table) Refutes(stated readplan.CDF, factor float64) (step readplan.Step, measured time.Duration, refuted bool) {
	for _, step := range stated {
		for i, percentile := range slices.Backward(Percentiles[:]) {
			if percentile <= 99 && percentile/100 <= step.Fraction {
				if float64(t[i]) > factor*float64(step.Within) {
					return step, t[i], true
				}
				break
			}
		}
	}
	return readplan.Step{}, 0, false
}

func (t *Tables) times() (all []*time.Duration) {
	for i := range Percentiles {
		all = append(all, &t.Read[i], &t.Write[i], &t.Flush[i])
	}
	return all
}
