package placement

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Lack is what a refused volume found too little of.
type Lack int

// The things that can be lacking.
const (
	LackBackends Lack = iota
	LackSize
	LackBandwidth
	LackIOPS
	LackQuota
	LackAvailability
	LackLatency
)

// Refusal says why a volume does not fit.
type Refusal struct {
	Lack Lack
	// Message gives the cause, the figures and the way out.
	Message string
}

// noSpace follows the name of a backend whose Room has NoSpace.
const noSpace = "has no space to spare on its disk"

// listed bounds the backends that a message names.
const listed = 5

func refuse(c Contract, backends []Backend) *Refusal {
	if len(backends) == 0 {
		return &Refusal{LackBackends, "no backend matches. Add a StorageBackend, or change backendSelector."}
	}
	if nodes := nodesWith(Resources{}, backends); nodes < c.Replicas {
		wayOut := "Add a backend or mend one"
		if nodes > 0 {
			wayOut = fmt.Sprintf("Lower replicas.min to %d, or add a backend on another node", nodes)
		}
		unfitFirst := slices.SortedFunc(slices.Values(backends), func(a, b Backend) int {
			return cmp.Or(cmp.Compare(b.Unfit, a.Unfit), cmp.Compare(a.Name, b.Name))
		})
		return &Refusal{LackBackends, fmt.Sprintf("cannot place %s: matching backends are usable on %s: %s. %s.",
			count(c.Replicas, "replica"), count(nodes, "node"),
			list(unfitFirst, func(b Backend) string { return "is on " + cmp.Or(b.Node, "no node") }), wayOut)}
	}

	needs, backends := c.weighing(backends)
	return shortOfRoom(c, needs, backends, c.Replicas, "add a backend")
}

func refuseChange(c Contract, backends []Backend) *Refusal {
	needs, backends := c.weighing(backends)
	return shortOfRoom(c, needs.without(LackSize), backends, len(backends), "make room on those backends")
}

// shortOfRoom prefers to name a resource of which less would be enough, with the
// others as they are.
func shortOfRoom(c Contract, demand Resources, backends []Backend, n int, remedy string) *Refusal {
	for _, lack := range []Lack{LackBandwidth, LackIOPS, LackSize} {
		most, ok := mostThatFits(lack, demand, backends, n)
		if !ok || lack == LackSize && Bytes(most) < MiB && !c.Copy {
			continue
		}
		advice, note, cause := lack.advise(c, most), allowanceNote(demand, backends), lack
		if lack != LackSize && note == "" {
			advice += ", set admission: Soft"
		}
		if note != "" && fitsLifted(demand, backends, n) {
			cause = LackQuota
		}
		return &Refusal{cause, fmt.Sprintf("cannot reserve %s on %s: %s. %s, or %s.%s",
			lack.spell(demand), count(n, "backend"), figures(lack, demand, backends), advice, remedy, note+fileLimitNote(demand, backends))}
	}
	return shortOfSeveral(demand, backends, n, "on "+count(n, "backend"), "Ask for less, or "+remedy)
}

func refuseMore(c Contract, backends, beside []Backend, n int) *Refusal {
	needs, others := c.weighing(apartFrom(beside, backends))
	if len(others) == 0 {
		return &Refusal{LackBackends, "no other node has a matching backend. Add one."}
	}
	return shortOfSeveral(needs, others, n, "on "+count(n, "other node"), "Add a backend, or make room on one")
}

// RefuseAttach explains why a shared volume's floors fit on none of these
// replicas, for a reader, or not on all of them, for a writer. Their Room
// includes what the volume has booked.
func RefuseAttach(c Contract, replicas []Backend, writer bool) *Refusal {
	floors := c.without(LackSize)
	_, replicas = c.weighing(replicas)
	where, wayOut := "for a reader on any replica", "It goes on once one has room. Stop another reader, raise replicas.max, lower the floor, or set admission: Soft"
	if writer {
		where, wayOut = "for the writer on every replica", "It goes on once they have room. Lower the floor, or set admission: Soft"
	}
	return shortOfSeveral(floors, replicas, len(replicas), where, wayOut)
}

// nodesWith counts the nodes on which a backend can take demand.
func nodesWith(demand Resources, backends []Backend) int {
	nodes := map[Site]bool{}
	for _, b := range backends {
		if b.Unfit == "" && b.Free().Covers(demand) {
			nodes[b.domain()] = true
		}
	}
	return len(nodes)
}

// shortOfSeveral gives, for each backend, the figures of all that it lacks.
func shortOfSeveral(demand Resources, backends []Backend, n int, where, wayOut string) *Refusal {
	first := LackBackends
	var wanted []string
	for _, lack := range []Lack{LackSize, LackBandwidth, LackIOPS} {
		if lack.of(demand) == 0 {
			continue
		}
		wanted = append(wanted, lack.spell(demand))
		if first == LackBackends && nodesWith(demand.upTo(lack), backends) < min(n, nodesWith(Resources{}, backends)) {
			first = lack
		}
	}
	return &Refusal{first, fmt.Sprintf("cannot reserve %s %s: %s. %s.%s",
		strings.Join(wanted, " and "), where, figures(first, demand, backends), wayOut, allowanceNote(demand, backends)+fileLimitNote(demand, backends))}
}

// mostThatFits is how much of one resource n backends on different nodes can
// each give, beside the rest of demand.
func mostThatFits(lack Lack, demand Resources, backends []Backend, n int) (int64, bool) {
	rest := demand.without(lack)
	byNode := map[Site]int64{}
	for _, b := range backends {
		if b.Unfit == "" && b.Free().Covers(rest) {
			byNode[b.domain()] = max(byNode[b.domain()], lack.of(b.Free()))
		}
	}
	if len(byNode) < n {
		return 0, false
	}
	return slices.Sorted(maps.Values(byNode))[len(byNode)-n], true
}

// figures says what each backend has free of one resource, and of any other
// that it is short of.
func figures(lack Lack, demand Resources, backends []Backend) string {
	backends = slices.SortedFunc(slices.Values(backends), func(a, b Backend) int {
		return cmp.Or(cmp.Compare(lack.of(b.Free()), lack.of(a.Free())), cmp.Compare(a.Name, b.Name))
	})
	return list(backends, func(b Backend) string {
		if b.NoSpace && (lack == LackSize || demand.Size > 0) {
			return noSpace
		}
		if b.tooLarge(demand.Size) {
			return FileLimit(b.MaxSize)
		}
		var free []string
		for _, each := range []Lack{LackSize, LackBandwidth, LackIOPS} {
			if each == lack || each.of(b.Free()) < each.of(demand) {
				free = append(free, each.spell(b.Free()))
			}
		}
		if copies := b.asker.copies; copies > 1 && lack != LackSize && b.Times(1).Free() != b.Free() {
			return fmt.Sprintf("has %s %s for each of %d replicas on its device", strings.Join(free, " and "), b.freeWords(demand), copies)
		}
		return "has " + strings.Join(free, " and ") + " " + b.freeWords(demand)
	})
}

func (r Room) freeWords(demand Resources) string {
	if r.heldBack(demand) {
		return "left to this namespace"
	}
	return "free"
}

func list(backends []Backend, say func(Backend) string) string {
	var parts []string
	for _, b := range backends[:min(len(backends), listed)] {
		parts = append(parts, b.Name+" "+cmp.Or(b.Unfit, say(b)))
	}
	if more := len(backends) - listed; more > 0 {
		parts = append(parts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(parts, ", ")
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func (l Lack) of(r Resources) int64 {
	return [...]int64{LackSize: int64(r.Size), LackBandwidth: int64(r.Bandwidth), LackIOPS: int64(r.IOPS)}[l]
}

func (l Lack) spell(r Resources) string {
	return [...]string{LackSize: r.Size.String(), LackBandwidth: r.Bandwidth.String(), LackIOPS: r.IOPS.String()}[l]
}

// advise says what to ask for instead, given what each backend can give.
func (l Lack) advise(c Contract, most int64) string {
	switch {
	case l == LackSize && c.Copy:
		return "A copy takes at least its source's size. Make room"
	case l == LackSize:
		return fmt.Sprintf("Make the volume again with size %v", Bytes(most)/MiB*MiB)
	case l == LackBandwidth && most > 0:
		return fmt.Sprintf("Lower bandwidth.reserved to %v", Bytes(c.floorWithin(most)))
	case l == LackBandwidth:
		return "Leave out bandwidth.reserved"
	case most > 0:
		return fmt.Sprintf("Lower iops.reserved to %d", c.floorWithin(most))
	default:
		return "Leave out iops.reserved"
	}
}

func (r Resources) without(l Lack) Resources {
	switch l {
	case LackSize:
		r.Size = 0
	case LackBandwidth:
		r.Bandwidth = 0
	case LackIOPS:
		r.IOPS = 0
	}
	return r
}

// upTo keeps the resources that come no later than l.
func (r Resources) upTo(l Lack) Resources {
	for later := l + 1; later <= LackIOPS; later++ {
		r = r.without(later)
	}
	return r
}
