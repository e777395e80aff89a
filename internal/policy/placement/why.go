package placement

import (
	"fmt"
	"slices"
	"strings"
)

// WhyNot says why a backend has no replica of a volume that is on set, in words
// that follow its name. It goes by the figures as they are now, and weighs b
// against each member in turn. The set of a refused volume is empty.
func WhyNot(c Contract, set []Backend, b Backend) string {
	if b.Unfit != "" {
		return b.Unfit
	}
	if b.NoSpace {
		return noSpace
	}
	if b.tooLarge(c.Size) {
		return FileLimit(b.MaxSize)
	}
	needs, weighed := c.weighing([]Backend{b})
	if lacks := lacking(needs, weighed[0].Room); lacks != "" {
		return lacks
	}
	if len(set) == 0 {
		return "has room for a replica"
	}
	twin := slices.IndexFunc(set, func(member Backend) bool { return member.domain() == b.domain() })
	var holds bool
	var costs []float64
	for i := range set {
		swapped := slices.Clone(set)
		swapped[i] = b
		if a := Assess(c, swapped); a.Holds && (twin < 0 || twin == i) {
			if holds = true; zonesOf(swapped) >= zonesOf(set) {
				costs = append(costs, a.MonthlyCost)
			}
		}
	}
	now := Assess(c, set)
	const samePrice = 1e-9
	switch {
	case !holds:
		return "would not give the availability or the latency"
	case !now.Holds:
		return "would keep the contract, as the present set does not"
	case len(costs) == 0:
		return "would put the replicas in fewer zones"
	case slices.Min(costs) > now.MonthlyCost+samePrice:
		return fmt.Sprintf("would raise the cost from %.4g to %.4g a month", now.MonthlyCost, slices.Min(costs))
	case slices.Min(costs) < now.MonthlyCost-samePrice:
		return fmt.Sprintf("would lower the cost from %.4g to %.4g a month, but replicas do not move for price alone", now.MonthlyCost, slices.Min(costs))
	case twin >= 0:
		return "would do as well as " + set[twin].Name + ", which is on the same node"
	}
	return "would do as well; among equals, the least loaded at the time are taken"
}

func lacking(needs Resources, r Room) string {
	free := r.Free()
	var has, wants []string
	for _, lack := range []Lack{LackSize, LackBandwidth, LackIOPS} {
		if lack.of(free) < lack.of(needs) {
			has, wants = append(has, lack.spell(free)), append(wants, lack.spell(needs))
		}
	}
	if len(has) == 0 {
		return ""
	}
	return fmt.Sprintf("has %s %s, and a replica needs %s", strings.Join(has, " and "), r.freeWords(needs), strings.Join(wants, " and "))
}

func zonesOf(set []Backend) int {
	pool := make([]candidate, len(set))
	for i := range set {
		pool[i].Backend = &set[i]
	}
	return zones(pool)
}
