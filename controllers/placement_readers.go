package controllers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/ledger"
)

// silences times, by this process's clock, how long agents' Leases have stood still.
type silences struct {
	mu    sync.Mutex
	heard map[hearing]silence
	swept time.Time
}

// A hearing is a node's Lease as the API server has it, or as the cache does.
type hearing struct {
	node string
	live bool
}

type silence struct {
	version      string
	since, asked time.Time
}

// of forgets the nodes that nobody has asked about for a while.
func (s *silences) of(h hearing, version string) time.Duration {
	const memory = time.Hour
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if s.heard == nil {
		s.heard = map[hearing]silence{}
	}
	if now.Sub(s.swept) > memory {
		maps.DeleteFunc(s.heard, func(_ hearing, last silence) bool { return now.Sub(last.asked) > memory })
		s.swept = now
	}
	last, known := s.heard[h]
	if !known || last.version != version {
		last.version, last.since = version, now
	}
	last.asked = now
	s.heard[h] = last
	return now.Sub(last.since)
}

// forgetDeadReaders takes away the requests of silent nodes, so that their floors
// come back. That is safe even if one is only cut off: epochs guard the data.
func (r *placementReconciler) forgetDeadReaders(ctx context.Context, p *api.VolumePlacement) error {
	var dead []string
	for _, request := range p.Status.Requests {
		gone, err := r.nodeIsGone(ctx, request.Node)
		if err != nil {
			return err
		}
		if gone {
			dead = append(dead, request.Node)
		}
	}
	if len(dead) == 0 {
		return nil
	}
	p.Status.Requests = slices.DeleteFunc(p.Status.Requests, func(request api.Request) bool { return slices.Contains(dead, request.Node) })
	if err := r.Status().Update(ctx, p); err != nil {
		return err
	}
	for _, node := range dead {
		r.tell(ctx, p, notice{corev1.EventTypeWarning, "RequestExpired", fmt.Sprintf(
			"the agent on %s has been silent for %v, so its attach no longer holds a floor", node, r.readerTimeout)})
	}
	return nil
}

// nodeIsGone is false while the kubelet runs, as the node's pods then only wait for their agent.
func (r *placementReconciler) nodeIsGone(ctx context.Context, name string) (bool, error) {
	if silent, err := r.silentFor(ctx, &r.silences, name, r.readerTimeout); !silent {
		return false, err
	}
	node, err := find[corev1.Node](ctx, r.live, named(name))
	return err == nil && (node == nil || !slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
		return c.Type == corev1.NodeReady && c.Status == corev1.ConditionTrue
	})), err
}

// contractMet is the condition of a volume that no pod writes. It sums up the readers'.
func contractMet(p *api.VolumePlacement) metav1.Condition {
	missed := func(reason, node, message string) metav1.Condition {
		return condition(api.ConditionContractMet, false, reason, fmt.Sprintf("on node %s: %s", node, message))
	}
	for _, request := range p.Status.Requests {
		if request.Missed != nil {
			return missed(request.Missed.Reason, request.Node, request.Missed.Message)
		}
	}
	hasFloor := contractOf(p, p.Spec.Contract).HasFloor()
	for _, g := range p.Spec.Grants {
		switch {
		case g.Refusal != "":
			return missed(api.ReasonFloorRefused, g.Node, g.Refusal)
		case hasFloor && waitsForRoom(g):
			return missed(api.ReasonFloorRefused, g.Node, "the replica that carried the reader's floor has gone, and no other has room for it. It reads on without one.")
		}
	}
	switch {
	case ledger.Readers(p.Spec.Grants) == 0:
		return condition(api.ConditionContractMet, true, api.ReasonIdle, "no pod has the volume")
	case !hasFloor && p.Spec.Contract.Latency == nil:
		return condition(api.ConditionContractMet, true, api.ReasonNoFloor, "the volume has no floor and no latency target")
	}
	return condition(api.ConditionContractMet, true, api.ReasonMet, "no reader reports a missed floor or latency target")
}
