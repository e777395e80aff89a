package attach

import (
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// I/O that hangs or fails keeps no contract, even one with no floor. The controller
// makes Ready follow a hang. An engine that waits never ends a breach, as its
// agent may only have restarted.

// judgeHolder sets ContractMet, unless that is the controller's because it does not hear this agent.
func (a *Attacher) judgeHolder(p *api.VolumePlacement, status dataplane.Status, stall stallState) {
	was := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet)
	missed := metav1.Condition{Type: api.ConditionContractMet, Status: metav1.ConditionFalse}
	waiting := status.Phase == engine.Waiting
	switch {
	case status.Maintenance, slices.Contains(p.Status.SilentNodes, a.Record.Node):
	case status.Phase == engine.Failed:
		missed.Reason, missed.Message = api.ReasonDataLost, "The device fails all I/O: "+status.Reason
		meta.SetStatusCondition(&p.Status.Conditions, missed)
	case waiting && stall.told && (was == nil || was.Reason != api.ReasonIOWaiting):
		missed.Reason, missed.Message = api.ReasonIOWaiting, a.heldUp(status)
		meta.SetStatusCondition(&p.Status.Conditions, missed)
	case !waiting || was == nil || was.Status == metav1.ConditionTrue:
		setContractMet(p, status)
	}
}

// judgeReader is judgeHolder for one of many readers.
func (a *Attacher) judgeReader(request *api.Request, contract api.Contract, status dataplane.Status, stall stallState) {
	switch waiting := status.Phase == engine.Waiting; {
	case waiting && stall.told && (request.Missed == nil || request.Missed.Reason != api.ReasonIOWaiting):
		request.Missed = &api.Miss{Reason: api.ReasonIOWaiting, Message: a.heldUp(status)}
	case !waiting || request.Missed == nil:
		setMissed(request, contract, status)
	}
}

func (a *Attacher) heldUp(status dataplane.Status) string {
	return fmt.Sprintf("I/O on node %s is held up, and will go on by itself: %.700s.", a.Record.Node, status.Reason)
}
