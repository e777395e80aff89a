// Package rollout holds a rollout of agents at a node until its replicas are in
// sync again, so that the next node to restart does not have a volume's only copy.
package rollout

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	// noticed is how long after an agent's start the records may still call a replica
	// in sync that an engine has given up on.
	noticed = 15 * time.Second
	// reached is how long it may take until a replica is in service again. One that
	// is not by then has a trouble of its own, and is replaced in its time.
	reached = time.Minute
	// longest bounds the wait, whatever is behind.
	longest = 30 * time.Minute
)

// Placements are those that concern a node.
type Placements interface {
	All() []*api.VolumePlacement
	// Synced says whether the API server has been heard from.
	Synced() bool
}

// Gate is an agent's readiness gate.
type Gate struct {
	node       string
	started    time.Time
	now        func() time.Time
	placements Placements

	mu sync.Mutex
	// stored has the volumes and backends of the replicas that were here at the start.
	stored map[[2]string]bool
	// open is set for good: what falls behind later is none of a rollout's doing.
	open bool
}

// NewGate is to be called as the agent starts.
func NewGate(node string, placements Placements, now func() time.Time) *Gate {
	return &Gate{node: node, started: now(), now: now, placements: placements}
}

// Ready returns nil, or says what the rollout waits for.
func (g *Gate) Ready() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	age := g.now().Sub(g.started)
	if g.open || age >= longest {
		return nil
	}
	if !g.placements.Synced() {
		return errors.New("the API server has yet to list this node's volumes")
	}
	first := g.stored == nil
	if first {
		g.stored = map[[2]string]bool{}
	}
	var behind []string
	for _, p := range g.placements.All() {
		for _, replica := range p.Spec.Replicas {
			key := [2]string{p.Name, replica.Backend}
			if first && replica.Node == g.node && volume.Image(p, replica.Backend) != nil {
				g.stored[key] = true
			}
			if g.stored[key] && catchingUp(p, replica, age) {
				behind = append(behind, p.Name)
			}
		}
	}
	if len(behind) > 0 {
		return fmt.Errorf("%d replicas on this node are not in sync yet, such as that of %s", len(behind), slices.Min(behind))
	}
	g.open = age >= noticed
	return nil
}

// catchingUp reports whether a replica is out of sync, and can be expected back.
func catchingUp(p *api.VolumePlacement, replica api.ReplicaLocation, age time.Duration) bool {
	out := func(backend string) bool { return volume.Outage(p, backend) != nil }
	member, unreachable := volume.IsMember(p, replica.Backend), volume.Unreachable(p, replica.Backend) != nil
	image := volume.Image(p, replica.Backend)
	intact := meta.FindStatusCondition(p.Status.Conditions, api.ConditionDataIntact)
	switch {
	case member && !unreachable, volume.ReplicaPhaseOf(p, replica).GivenUp(), volume.Deleting(p), p.Status.InDoubt, image != nil && image.Fault != "":
		return false
	case intact != nil && intact.Reason == api.ReasonDataLost, age >= reached && (unreachable || out(replica.Backend)):
		return false
	}
	return slices.ContainsFunc(p.Status.InSync, func(m api.Member) bool { return m.Backend != replica.Backend && !out(m.Backend) })
}
