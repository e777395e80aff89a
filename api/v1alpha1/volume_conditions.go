package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	// ReasonIOWaiting is for Ready and ContractMet, while an engine has long reached
	// no member. They have ReasonAgentAbsent while the engine's agent is silent.
	ReasonIOWaiting = "IOWaiting"
	// ReasonMoving is for a Replicated that is True by replicas which are to be given up.
	ReasonMoving = "Moving"
	// ReasonClassRefused is for ContractApplied, while the claim's VolumeAttributesClass is refused.
	ReasonClassRefused = "ClassRefused"
)

// DataAtHand reports whether p is Ready, or would be but for the silence of a node that uses it.
func (p *VolumePlacement) DataAtHand() bool {
	ready := meta.FindStatusCondition(p.Status.Conditions, ConditionReady)
	return ready != nil && (ready.Status == metav1.ConditionTrue || ready.Reason == ReasonAgentAbsent)
}

// DataLoss is the condition that says that all of p's data is gone, or nil.
func (p *VolumePlacement) DataLoss() *metav1.Condition {
	if intact := meta.FindStatusCondition(p.Status.Conditions, ConditionDataIntact); intact != nil && intact.Reason == ReasonDataLost {
		return intact
	}
	return nil
}
