package report

import (
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/volume"
)

// contractMet is the condition of a volume that no pod writes. It sums up the readers'.
func contractMet(p *api.VolumePlacement) metav1.Condition {
	missed := func(reason, node, message string) metav1.Condition {
		return kube.Condition(api.ConditionContractMet, false, reason, fmt.Sprintf("on node %s: %s", node, message))
	}
	for _, request := range p.Status.Requests {
		if request.Missed != nil {
			return missed(request.Missed.Reason, request.Node, request.Missed.Message)
		}
	}
	hasFloor := inventory.Contract(p, p.Spec.Contract).HasFloor()
	for _, g := range p.Spec.Grants {
		switch {
		case g.Refusal != "":
			return missed(api.ReasonFloorRefused, g.Node, g.Refusal)
		case hasFloor && volume.WaitsForRoom(g):
			return missed(api.ReasonFloorRefused, g.Node, "the replica that carried the reader's floor has gone, and no other has room for it. It reads on without one.")
		}
	}
	switch {
	case ledger.Readers(p.Spec.Grants) == 0:
		return kube.Condition(api.ConditionContractMet, true, api.ReasonIdle, "no pod has the volume")
	case !hasFloor && p.Spec.Contract.Latency == nil:
		return kube.Condition(api.ConditionContractMet, true, api.ReasonNoFloor, "the volume has no floor and no latency target")
	}
	return kube.Condition(api.ConditionContractMet, true, api.ReasonMet, "no reader reports a missed floor or latency target")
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
	if met := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet); volume.Writer(p) != "" && met != nil && met.Reason == api.ReasonIOWaiting {
		return new(kube.Condition(kind, false, met.Reason, met.Message))
	}
	for _, request := range p.Status.Requests {
		if miss := request.Missed; miss != nil && miss.Reason == api.ReasonIOWaiting {
			return new(kube.Condition(kind, false, miss.Reason, miss.Message))
		}
	}
	return nil
}

func contractConditions(p *api.VolumePlacement, refusal *metav1.Condition) []metav1.Condition {
	if len(p.Spec.Replicas) == 0 || volume.Deleting(p) || p.Spec.Snapshot != nil {
		return nil
	}
	applied := kube.Condition(api.ConditionContractApplied, true, api.ReasonApplied, "the contract that was asked for is in force")
	if refusal != nil {
		applied = kube.Condition(api.ConditionContractApplied, false, refusal.Reason, "the old contract stays in force: "+refusal.Message)
	}
	switch met := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet); {
	case len(p.Status.SilentNodes) > 0:
		return []metav1.Condition{applied, *hangOf(p, api.ConditionContractMet)}
	case volume.Writer(p) == "":
		return []metav1.Condition{applied, contractMet(p)}
	case met != nil && met.Reason == api.ReasonAgentAbsent:
		return []metav1.Condition{applied, kube.Pending(api.ConditionContractMet, "the agent on "+volume.Writer(p)+" has yet to report")}
	}
	return []metav1.Condition{applied}
}
