// Package report words a volume's conditions. It does no I/O: it changes the
// status of the placement in hand, which the caller writes.
package report

import (
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/controllers/placement/hydration"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// Findings are what a reconcile has found that the placement does not show.
type Findings struct {
	// Replicas is why the volume is not admitted, or why one of them is not replaced.
	Replicas *metav1.Condition
	// Change is why it keeps its old contract.
	Change *metav1.Condition
	// Growth answers its request for another size.
	Growth *metav1.Condition
	Source hydration.Finding
}

// SetConditions sets all those that are the controller's.
func SetConditions(p *api.VolumePlacement, replicas volume.Replicas, found Findings) {
	noteDisks(p, replicas)
	kube.SetConditions(&p.Status.Conditions, p.Generation, phaseConditions(p, replicas, found)...)
	kube.SetConditions(&p.Status.Conditions, p.Generation, historyConditions(p)...)
	if found.Growth != nil {
		kube.SetConditions(&p.Status.Conditions, p.Generation, *found.Growth)
	}
	kube.SetConditions(&p.Status.Conditions, p.Generation, contractConditions(p, found.Change)...)
}

// phaseConditions are Admitted, Ready and Replicated.
func phaseConditions(p *api.VolumePlacement, replicas volume.Replicas, found Findings) []metav1.Condition {
	neither := func(reason, message string, first ...metav1.Condition) []metav1.Condition {
		return append(first, kube.Condition(api.ConditionReady, false, reason, message), kube.Condition(api.ConditionReplicated, false, reason, message))
	}
	var backends, troubles []string
	for _, each := range replicas.Where(func(each volume.Replica) bool { return !each.Phase.Leaving() }) {
		if backends = append(backends, each.Backend); !each.InSync() {
			troubles = append(troubles, each.Backend+" "+each.Why)
		}
	}
	admitted := kube.Condition(api.ConditionAdmitted, true, api.ReasonReserved, "reserved on "+strings.Join(backends, ", "))
	trouble := strings.Join(troubles, ", ")
	if found.Replicas != nil {
		trouble += ". No replacement: " + found.Replicas.Message
	}

	switch phase := volume.PhaseOf(p); {
	case phase == volume.Deleted:
		return neither(api.ReasonDeleting, "the VolumePlacement has been deleted, and cannot be attached. "+
			"Its data is kept while a "+inventory.KeptBy(p)+" names it: delete that to erase the data.")
	case phase == volume.Erasing && len(p.Spec.Cuts) > 0:
		return neither(api.ReasonDeleting, "its images are kept until the copy "+p.Spec.Cuts[0].For+" is whole")
	case phase == volume.Erasing:
		return neither(api.ReasonDeleting, "waiting for the images on "+strings.Join(volume.Backends(p), ", ")+
			" to be removed. If one is on a node that is gone for good, delete the Node. "+
			"If it is in such a bucket, delete the backend and remove its finalizer.")
	case phase == volume.RecordMissing:
		return neither(api.ReasonRecordMissing, "this VolumePlacement was restored without its status, which says who has the data. "+
			"It comes back by itself once a replica that remembers is at hand. If none does, run: sluice recover "+p.Name)
	case len(replicas) == 0 && found.Replicas != nil:
		return neither(api.ReasonNotAdmitted, "the volume has not been admitted", *found.Replicas)
	case phase == volume.Pending, phase == volume.Creating:
		return neither(api.ReasonCreating, "the replicas are being made: "+trouble, admitted)
	case phase == volume.Failed:
		return neither(api.ReasonSourceLost, fmt.Sprintf("the copy cannot be finished: %.1000s", p.Status.Fill.Obstacle), admitted)
	}
	return []metav1.Condition{admitted, ready(p, replicas, found.Source, trouble), replicated(p, replicas, found.Replicas, trouble)}
}

func ready(p *api.VolumePlacement, replicas volume.Replicas, source hydration.Finding, trouble string) metav1.Condition {
	switch gone, awaited, hang := p.DataLoss(), awaitedMembers(p, replicas), hangOf(p, api.ConditionReady); {
	case awaited != "":
		return kube.Condition(api.ConditionReady, false, api.ReasonInDoubt, awaited)
	case gone != nil:
		return kube.Condition(api.ConditionReady, false, gone.Reason, gone.Message)
	case !replicas.Any(volume.Replica.InSync):
		return kube.Condition(api.ConditionReady, false, api.ReasonUnavailable, "I/O waits, as no in-sync replica is at hand: "+trouble)
	case volume.PhaseOf(p) == volume.Hydrating:
		return kube.Condition(api.ConditionReady, false, api.ReasonFilling, hydration.Progress(p, source))
	case hang != nil:
		return *hang
	case p.Spec.Snapshot != nil:
		return kube.Condition(api.ConditionReady, true, api.ReasonAvailable, "the snapshot can be restored")
	}
	return kube.Condition(api.ConditionReady, true, api.ReasonAvailable, "the volume can be used")
}

func replicated(p *api.VolumePlacement, replicas volume.Replicas, refusal *metav1.Condition, trouble string) metav1.Condition {
	kept, wanted := len(replicas.Where(volume.Replica.InSync).Where(volume.Replica.Written)), volume.Copies(p)
	tally := fmt.Sprintf("%d of %d replicas in sync", kept, wanted)
	if kept > wanted {
		tally = fmt.Sprintf("%d replicas in sync, where the contract needs %d", kept, wanted)
	}
	switch {
	case kept < wanted:
		return kube.Condition(api.ConditionReplicated, false, api.ReasonDegraded, tally+": "+trouble)
	case refusal != nil:
		return kube.Condition(api.ConditionReplicated, false, refusal.Reason, tally+", but their backends' figures no longer keep the contract: "+refusal.Message)
	case len(replicas.Where(volume.Replica.Settled)) < wanted:
		return kube.Condition(api.ConditionReplicated, true, api.ReasonMoving, tally+", and the volume is moving: "+trouble)
	}
	return kube.Condition(api.ConditionReplicated, true, api.ReasonInSync, tally)
}
