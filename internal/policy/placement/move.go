package placement

import (
	"fmt"
	"slices"
)

// CanAdd reports whether b can take a further replica beside some that stay: it
// has room and is on another node. Readers that are sent to a shared volume's
// replica use it alone, so it must keep their latency by itself.
func CanAdd(c Contract, staying []Backend, b Backend) bool {
	needs, weighed := c.weighing([]Backend{b})
	return b.Unfit == "" && weighed[0].Free().Covers(needs) && !SharesNode(staying, b.Site) &&
		(!c.Shared || b.Latency.At(c.Latency.Within) >= c.Latency.Fraction)
}

// CanBecome reports whether a volume may go from one set of replicas to another:
// that keeps the contract, and is spread over zones no worse.
func CanBecome(c Contract, before, after []Backend) bool {
	s := search{Contract: c, target: c.target(), set: candidates(c, after, nil)}
	return len(after) >= c.Replicas && s.keeps(-1, nil, 0) && !narrows(before, after)
}

// SharesNode reports whether a site fails together with any of a set.
func SharesNode(set []Backend, s Site) bool {
	return slices.ContainsFunc(set, func(b Backend) bool { return b.domain() == s.domain() })
}

// apartFrom are the backends that share no node with a set.
func apartFrom(set, backends []Backend) []Backend {
	return slices.DeleteFunc(slices.Clone(backends), func(b Backend) bool { return SharesNode(set, b.Site) })
}

// SharesZone reports whether a site is in the zone of any of a set.
func SharesZone(set []Backend, s Site) bool {
	return slices.ContainsFunc(set, func(b Backend) bool { return b.sharesZone(s) })
}

// narrows reports whether replicas come to share a zone while one is given up.
func narrows(before, after []Backend) bool {
	disks := slices.DeleteFunc(slices.Clone(after), func(b Backend) bool { return b.Bucket != "" })
	return zonesOf(after) < min(zonesOf(before), len(disks))
}

// Relieve picks the backends that take over from a replica that must leave. That
// is one, unless it takes more to keep the targets. They are chosen as for a new
// volume. Replicas come to share a zone only if no other has a backend that stays.
func Relieve(c Contract, staying []Backend, leaving Backend, others []Backend) ([]Backend, *Refusal) {
	others = apartFrom(staying, others)
	set, refusal := Mend(c, staying, others)
	fresh := apartFrom(staying, set)
	if refusal == nil && len(fresh) == 0 {
		fresh, refusal = ChooseMore(c, others, staying)
	}
	if refusal != nil {
		return nil, refusal
	}
	apart := slices.DeleteFunc(others, func(b Backend) bool { return b.Bucket != "" || b.Unfit == Draining || SharesZone(staying, b.Site) })
	if len(apart) > 0 && narrows(append(slices.Clone(staying), leaving), slices.Concat(staying, fresh)) {
		return nil, &Refusal{LackBackends, fmt.Sprintf("it would share a zone with another replica, as no backend in other zones can take it: %s. Make room there, or add a backend.",
			figures(LackSize, c.needs(), apart))}
	}
	return fresh, nil
}
