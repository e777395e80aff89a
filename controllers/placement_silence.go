package controllers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/source"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// An agent that is down cannot say that its volumes' I/O hangs, so the controller does.

// liveness is what this replica has seen of an agent.
type liveness int

const (
	undecided liveness = iota
	alive
	absent
)

// rollsPerTimeout is how often the agents are checked within their timeout.
const rollsPerTimeout = 10

// rollCall follows the agents of the nodes whose pods have volumes. It looks at
// each node and not at each volume, so an idle volume costs nothing.
type rollCall struct {
	timeout  time.Duration
	silences silences

	mu     sync.Mutex
	agents map[string]agentState
}

type agentState struct {
	liveness liveness
	// version is that of the Lease in the cache, at the last look.
	version string
	looked  bool
}

// of also has the node followed from now on.
func (c *rollCall) of(node string) liveness {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, followed := c.agents[node]; !followed {
		c.agents[node] = agentState{}
	}
	return c.agents[node].liveness
}

// followAgents wakes a node's volumes when its agent falls silent, or is heard again.
func (r *placementReconciler) followAgents() source.Source {
	r.roll.agents = map[string]agentState{}
	return source.Func(func(ctx context.Context, q queue) error {
		go func() {
			ticker := time.NewTicker(r.roll.timeout / rollsPerTimeout)
			defer ticker.Stop()
			for {
				select {
				case <-ctx.Done():
					return
				case <-ticker.C:
					r.callRoll(ctx, q)
				}
			}
		}()
		return nil
	})
}

func (r *placementReconciler) callRoll(ctx context.Context, q queue) {
	r.roll.mu.Lock()
	agents := maps.Clone(r.roll.agents)
	r.roll.mu.Unlock()
	for node, was := range agents {
		now := r.lookAtAgent(ctx, node, was)
		r.roll.mu.Lock()
		r.roll.agents[node] = now
		if now.liveness == absent && len(r.placementsIn(ctx, placementsByUser, node)) == 0 {
			delete(r.roll.agents, node)
		}
		r.roll.mu.Unlock()
		if now.liveness != was.liveness {
			for _, request := range r.placementsIn(ctx, placementsByUser, node) {
				q.Add(request)
			}
		}
	}
}

// lookAtAgent keeps its verdict while it cannot tell.
func (r *placementReconciler) lookAtAgent(ctx context.Context, node string, was agentState) agentState {
	ctx, cancel := context.WithTimeout(ctx, lookPatience)
	defer cancel()
	lease, err := find[coordinationv1.Lease](ctx, r, r.leaseKey(node))
	if err != nil {
		return was
	}
	now := agentState{liveness: was.liveness, version: versionOf(lease), looked: true}
	if was.looked && lease != nil && now.version != was.version {
		now.liveness = alive
	}
	if now.liveness != absent {
		if silent, _ := r.silentFor(ctx, &r.roll.silences, node, r.roll.timeout); silent {
			now.liveness = absent
		}
	}
	return now
}

func (r *placementReconciler) leaseKey(node string) client.ObjectKey {
	return client.ObjectKey{Namespace: r.namespace, Name: api.AgentLeaseName(node)}
}

// silentFor needs two looks at the API server itself, since the cache's silence may be the server's.
func (r *placementReconciler) silentFor(ctx context.Context, s *silences, node string, timeout time.Duration) (bool, error) {
	for _, live := range []bool{false, true} {
		var from client.Reader = r
		if live {
			from = r.live
		}
		lease, err := find[coordinationv1.Lease](ctx, from, r.leaseKey(node))
		if err != nil || s.of(hearing{node, live}, versionOf(lease)) < timeout/2 {
			return false, err
		}
	}
	return true, nil
}

// writerOf is the node whose pods have p for writing, if any does.
func writerOf(p *api.VolumePlacement) string {
	if holder := p.Status.Holder; holder != nil && holder.Purpose == api.PurposeWorkload {
		return holder.Node
	}
	return ""
}

// usersOf is the node whose pods write p, or else those whose pods read it.
func usersOf(p *api.VolumePlacement) (nodes []string) {
	if writer := writerOf(p); writer != "" {
		return []string{writer}
	}
	for _, request := range p.Status.Requests {
		if request.Access == api.AccessRead {
			nodes = append(nodes, request.Node)
		}
	}
	return nodes
}

// noteSilences keeps what another replica of the controller has found, until this one has seen for itself.
func (r *placementReconciler) noteSilences(p *api.VolumePlacement) {
	var silent []string
	for _, node := range usersOf(p) {
		if agent := r.roll.of(node); agent == absent || agent == undecided && slices.Contains(p.Status.SilentNodes, node) {
			silent = append(silent, node)
		}
	}
	p.Status.SilentNodes = silent
}

// hangOf is a condition that says why pods' I/O hangs, or nil. What a silent agent last said counts for nothing.
func hangOf(p *api.VolumePlacement, kind string) *metav1.Condition {
	const mostNamed = 5
	if silent := p.Status.SilentNodes; len(silent) > 0 {
		nodes := strings.Join(silent[:min(len(silent), mostNamed)], ", ")
		if more := len(silent) - mostNamed; more > 0 {
			nodes += fmt.Sprintf(" and %d more", more)
		}
		return new(condition(kind, false, api.ReasonAgentAbsent,
			"I/O hangs on "+nodes+", where the agent has gone silent. It goes on when that is back. Check the node, and its agent pod."))
	}
	if met := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet); writerOf(p) != "" && met != nil && met.Reason == api.ReasonIOWaiting {
		return new(condition(kind, false, met.Reason, met.Message))
	}
	for _, request := range p.Status.Requests {
		if miss := request.Missed; miss != nil && miss.Reason == api.ReasonIOWaiting {
			return new(condition(kind, false, miss.Reason, miss.Message))
		}
	}
	return nil
}
