package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
)

// forgetDeadReaders takes away the requests of silent nodes, so that their floors
// come back. That is safe even if one is only cut off: epochs guard the data.
func (r *placementReconciler) forgetDeadReaders(ctx context.Context, p *api.VolumePlacement) error {
	var dead []string
	for _, request := range p.Status.Requests {
		gone, err := r.agents.Gone(ctx, request.Node)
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
			"the agent on %s has been silent for %v, so its attach no longer holds a floor", node, r.agents.GoneAfter())})
	}
	return nil
}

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
		return kube.Condition(api.ConditionContractMet, true, api.ReasonIdle, "no pod has the volume")
	case !hasFloor && p.Spec.Contract.Latency == nil:
		return kube.Condition(api.ConditionContractMet, true, api.ReasonNoFloor, "the volume has no floor and no latency target")
	}
	return kube.Condition(api.ConditionContractMet, true, api.ReasonMet, "no reader reports a missed floor or latency target")
}
