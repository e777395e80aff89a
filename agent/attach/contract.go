package attach

import (
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

func floorOf(contract api.Contract) scheduler.Rates {
	return scheduler.Rates{BytesPerSecond: contract.Bandwidth.Floor(), IOPS: contract.IOPS.Reserved}
}

func hasFloor(contract api.Contract) bool { return floorOf(contract) != scheduler.Rates{} }

// setContractMet tells a busy volume from an idle one only in the metrics, and
// keeps the figure with which a breach began. Either would cause steady writes.
func setContractMet(p *api.VolumePlacement, status dataplane.Status) {
	if status.Ended() {
		return
	}
	condition := metav1.Condition{Type: api.ConditionContractMet, Status: metav1.ConditionTrue, Reason: api.ReasonMet}
	miss, cause := missOf(p.Spec.Contract, status)
	switch {
	case miss != nil:
		if was := meta.FindStatusCondition(p.Status.Conditions, condition.Type); was != nil && strings.HasSuffix(was.Message, cause) {
			return
		}
		condition.Status, condition.Reason, condition.Message = metav1.ConditionFalse, miss.Reason, miss.Message
	case hasFloor(p.Spec.Contract) || p.Spec.Contract.Latency != nil:
		condition.Message = "The volume gets what it was promised whenever it asks for it."
	default:
		condition.Reason, condition.Message = api.ReasonNoFloor, "The volume has no floor and no latency target."
	}
	meta.SetStatusCondition(&p.Status.Conditions, condition)
}

// setMissed is setContractMet for one of many readers. The controller makes the condition of them all.
func setMissed(request *api.Request, contract api.Contract, status dataplane.Status) {
	if miss, cause := missOf(contract, status); miss == nil || request.Missed == nil || !strings.HasSuffix(request.Missed.Message, cause) {
		request.Missed = miss
	}
}

// missOf is nil while the contract is met. The message ends in the cause, which has no figures.
func missOf(contract api.Contract, status dataplane.Status) (miss *api.Miss, cause string) {
	switch {
	case hasFloor(contract) && status.Floor.Breached:
		reason, cause := causeOf(status.Floor.Cause, status.Floor.Backend)
		return &api.Miss{Reason: reason, Message: shortfall(status.Floor)}, cause
	case contract.Latency != nil && status.Latency.Missed:
		return &api.Miss{Reason: api.ReasonLatencyMissed, Message: lateness(status.Latency)}, latenessCause(status.Latency)
	}
	return nil, ""
}

func causeOf(kind engine.Cause, backend string) (reason, cause string) {
	switch kind {
	case engine.BackendSlow:
		return api.ReasonBackendSlow, fmt.Sprintf("Backend %s is slower than its rates. Check its disk, and any bandwidth and iops that it states.", backend)
	case engine.ReplicaAway:
		return api.ReasonReplicaAway, fmt.Sprintf("I/O waited for the replica on backend %s, which could not be reached. Check its node.", backend)
	}
	return api.ReasonBackendBusy, fmt.Sprintf("Requests wait at backend %s, or on the way to it. "+
		"Check its status and its network; a Soft floor gets only what Firm ones leave.", backend)
}

func shortfall(floor engine.FloorStatus) string {
	_, cause := causeOf(floor.Cause, floor.Backend)
	return fmt.Sprintf("The volume got %.0f%% of its floor over ten seconds. %s", 100*floor.Attainment, cause)
}

func lateness(latency engine.LatencyStatus) string {
	return fmt.Sprintf("Only %.4g%% of the volume's reads, writes or flushes were in time over ten seconds. %s", 100*latency.Attainment, latenessCause(latency))
}

func latenessCause(latency engine.LatencyStatus) string {
	cause := fmt.Sprintf("Backend %s, or the way to it, held up the most, although other work gave way. Check its load and its network, or relax the target.", latency.Backend)
	if latency.Cause != engine.BackendBusy {
		_, cause = causeOf(latency.Cause, latency.Backend)
	}
	if !latency.Feasible {
		return "No read plan over its replicas keeps the latency target. " + cause
	}
	return cause
}

func missed(status dataplane.Status) bool { return status.Floor.Breached || status.Latency.Missed }
