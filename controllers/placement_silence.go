package controllers

import (
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
)

// An agent that is down cannot say that its volumes' I/O hangs, so the controller does.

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
		if agent := r.agents.State(node); agent == liveness.Absent || agent != liveness.Alive && slices.Contains(p.Status.SilentNodes, node) {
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
		return new(kube.Condition(kind, false, api.ReasonAgentAbsent,
			"I/O hangs on "+nodes+", where the agent has gone silent. It goes on when that is back. Check the node, and its agent pod."))
	}
	if met := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet); writerOf(p) != "" && met != nil && met.Reason == api.ReasonIOWaiting {
		return new(kube.Condition(kind, false, met.Reason, met.Message))
	}
	for _, request := range p.Status.Requests {
		if miss := request.Missed; miss != nil && miss.Reason == api.ReasonIOWaiting {
			return new(kube.Condition(kind, false, miss.Reason, miss.Message))
		}
	}
	return nil
}
