package placement

import (
	"fmt"
	"math"
	"slices"
	"sort"
	"strconv"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Meets returns nil if a set of backends keeps a contract's availability and
// latency. Otherwise it says what that set can keep.
func Meets(c Contract, set []Backend) *Refusal {
	c.Replicas, c.MaxReplicas = len(set), len(set)
	pool := candidates(c, set, nil)
	s := search{Contract: c, target: c.target(), set: pool}
	if s.keeps(-1, nil, 0) {
		return nil
	}
	return refuseTargets(c, pool)
}

// refuseTargets explains a contract for which there is room, but whose
// availability or latency no set keeps. It offers the nearest that one does.
func refuseTargets(c Contract, pool []candidate) *Refusal {
	replicas := min(c.mostReplicas(), domains(pool))
	remedy := "add a backend that is "
	if replicas < domains(pool) && replicas < readplan.MaxReplicas {
		remedy = "raise replicas.max, or " + remedy
	}

	down := 1.0
	for _, i := range leaders(pool, replicas, false, func(b candidate) float64 { return -b.Availability }) {
		down *= 1 - pool[i].Availability
	}
	if !c.available(down) {
		asked := c.Availability
		c.Availability = math.Floor((1-down+certainty/2)*1e9) / 1e9
		if c.Availability == 0 {
			return &Refusal{LackAvailability, fmt.Sprintf("cannot keep an availability of %s: no matching backend with room has a known availability. State it on the backends, or leave out availability.", percent(asked))}
		}
		best := percent(c.Availability)
		if !possible(c, pool) {
			best += ", with no latency target"
			if nearest, ok := nearestLatency(c, pool); ok {
				best = percent(c.Availability) + ", with " + spell(nearest)
			}
		}
		return &Refusal{LackAvailability, fmt.Sprintf("cannot keep an availability of %s with %s: the best possible is %s. Ask for that, or %smore available.",
			percent(asked), count(replicas, "replica"), best, remedy)}
	}

	asked := spell(c.Latency)
	if c.Availability > 0 {
		asked += " at an availability of " + percent(c.Availability)
	}
	nearest, ok := nearestLatency(c, pool)
	if !ok {
		return &Refusal{LackLatency, fmt.Sprintf("cannot keep %s: none of the backends that could hold it states its latency, or has been measured. State it on the backends, or leave out latency.", asked)}
	}
	return &Refusal{LackLatency, fmt.Sprintf("cannot keep %s with %s: the best possible is %s. Ask for that, or %sfaster.",
		asked, count(replicas, "replica"), spell(nearest), remedy)}
}

func possible(c Contract, pool []candidate) bool {
	s := newSearch(c, pool)
	s.anySet = true
	s.grow(0, c.mostReplicas())
	return s.best != nil
}

// nearestLatency keeps the percentile and lengthens the time. Only if no time is
// long enough does it lower the percentile.
func nearestLatency(c Contract, pool []candidate) (readplan.Step, bool) {
	var times []time.Duration
	for _, b := range pool {
		for _, step := range slices.Concat(b.Latency, b.Flush) {
			times = append(times, step.Within)
		}
	}
	if len(times) == 0 {
		return readplan.Step{}, false
	}
	slices.Sort(times)
	times = slices.Compact(times)
	kept := func(fraction float64, within time.Duration) bool {
		c.Latency = readplan.Step{Fraction: fraction, Within: within}
		return possible(c, pool)
	}

	fraction, longest := c.Latency.Fraction, times[len(times)-1]
	if !kept(fraction, longest) {
		const steps = 1e6
		fraction = float64(sort.Search(int(fraction*steps), func(i int) bool { return !kept(float64(i+1)/steps, longest) })) / steps
	}
	if fraction == 0 {
		return readplan.Step{}, false
	}
	first := sort.Search(len(times)-1, func(i int) bool { return kept(fraction, times[i]) })
	return readplan.Step{Fraction: fraction, Within: times[first]}, true
}

func percent(fraction float64) string {
	return strconv.FormatFloat(math.Round(fraction*1e14)/1e12, 'f', -1, 64) + "%"
}

func spell(target readplan.Step) string {
	milliseconds := float64(target.Within) / float64(time.Millisecond)
	return fmt.Sprintf("%s within %s ms", percent(target.Fraction), strconv.FormatFloat(milliseconds, 'f', -1, 64))
}
