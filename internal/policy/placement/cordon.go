package placement

import (
	"cmp"
	"slices"
)

// onCordonedNode is the Unfit of a backend that is a last resort.
const onCordonedNode = "is on a cordoned node"

// On is b as a place for a new replica, given what is expected of its node.
func (b Backend) On(node Stay) Backend {
	b.Unfit = cmp.Or(b.Unfit, node.Words())
	return b
}

// Words say why a replica there cannot be relied on, and follow its backend's name.
func (s Stay) Words() string {
	return [...]string{Cordoned: onCordonedNode, Drained: "is on a node that is being drained", Departing: "is on a node that is being removed"}[s]
}

// LastResort is what choose picks if it may use cordoned nodes too, or nil. A set
// that lies on them alone will not do, as they may all be about to go.
func LastResort(held, others []Backend, choose func(others []Backend) ([]Backend, *Refusal)) []Backend {
	others = slices.Clone(others)
	var cordoned []string
	for i := range others {
		if b := &others[i]; b.Unfit == onCordonedNode {
			b.Unfit, cordoned = "", append(cordoned, b.Name)
		}
	}
	if len(cordoned) == 0 {
		return nil
	}
	chosen, _ := choose(others)
	if len(held) == 0 && !slices.ContainsFunc(chosen, func(b Backend) bool { return !slices.Contains(cordoned, b.Name) }) {
		return nil
	}
	return chosen
}

// Admit is ChooseNear, with cordoned nodes as the last resort.
func Admit(c Contract, backends []Backend, node string) ([]Backend, *Refusal) {
	choose := func(backends []Backend) ([]Backend, *Refusal) { return ChooseNear(c, backends, node) }
	chosen, refusal := choose(backends)
	if refusal == nil {
		return chosen, nil
	}
	if chosen = LastResort(nil, backends, choose); chosen == nil {
		return nil, refusal
	}
	return chosen, nil
}
