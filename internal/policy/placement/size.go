package placement

import (
	"fmt"
	"slices"
	"sort"
)

// Largest is the greatest size, in whole MiB, at which Choose places a contract.
// It is zero if there is none.
func Largest(c Contract, backends []Backend) Bytes {
	var sizes []Bytes
	for _, b := range backends {
		if free := b.Free().Size / MiB * MiB; free > 0 {
			sizes = append(sizes, free)
		}
	}
	slices.Sort(sizes)
	sizes = slices.Compact(sizes)
	fitting := sort.Search(len(sizes), func(i int) bool {
		c.Size = sizes[i]
		_, refusal := Choose(c, backends)
		return refusal != nil
	})
	if fitting == 0 {
		return 0
	}
	return sizes[fitting-1]
}

// Grow returns nil if a volume's backends all have room for it to grow from one size to another.
func Grow(from, to Bytes, backends []Backend) *Refusal {
	most := to
	for _, b := range backends {
		most = min(most, b.Free().Size/MiB*MiB)
	}
	if most == to {
		return nil
	}
	left := make([]Backend, len(backends))
	for i, b := range backends {
		left[i] = Backend{Name: b.Name, Room: Room{Capacity: b.Free().Size, Stored: from, NoSpace: b.NoSpace}}
	}
	wayOut := "Make room on its backends"
	if most > from {
		wayOut = fmt.Sprintf("Ask for %v, or make room on its backends", most)
	}
	return &Refusal{LackSize, fmt.Sprintf("cannot grow from %v to %v, which takes %v more on each replica's backend: %s. %s.",
		from, to, to-from, figures(LackSize, Resources{}, left), wayOut)}
}
