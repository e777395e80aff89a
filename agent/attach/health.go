package attach

import (
	"fmt"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/volume"
)

func setDataIntact(p *api.VolumePlacement, status dataplane.Status, scrubbedClean bool) {
	was := meta.FindStatusCondition(p.Status.Conditions, api.ConditionDataIntact)
	condition := metav1.Condition{Type: api.ConditionDataIntact, Status: metav1.ConditionFalse}
	switch {
	case status.LostBlocks > 0:
		condition.Reason, condition.Message = api.ReasonBlocksLost, blocksLost(status.LostBlocks)
	case was != nil && was.Reason == api.ReasonBlocksLost && !scrubbedClean:
		// A new engine knows nothing of lost blocks until it comes to them.
		return
	case status.Phase == engine.Failed:
		condition.Reason, condition.Message = api.ReasonDataLost, "The device fails all I/O: "+status.Reason
	case status.Phase == engine.Serving:
		condition.Status, condition.Reason, condition.Message = metav1.ConditionTrue, api.ReasonIntact, "No acknowledged data is known to be lost."
	default:
		return
	}
	meta.SetStatusCondition(&p.Status.Conditions, condition)
}

func blocksLost(n int64) string {
	return fmt.Sprintf("No replica has a good copy of %d blocks of 4 KiB. Reading them fails until they are written again; restore what they held from a backup.", n)
}

// setUnreachable keeps a replica's first reason, so that a changing one causes no writes.
func setUnreachable(p *api.VolumePlacement, status dataplane.Status) {
	if status.Ended() {
		return
	}
	var unreachable []api.Unreachable
	for _, replica := range status.Replicas {
		switch listed := volume.Unreachable(p, replica.Backend); {
		// A newcomer's image is yet to be made. If that fails, its own agent says so.
		case replica.Connected, replica.Missing && !replica.InSync:
		case listed != nil:
			unreachable = append(unreachable, *listed)
		case replica.Reason != "":
			unreachable = append(unreachable, api.Unreachable{Backend: replica.Backend, Reason: replica.Reason})
		}
	}
	p.Status.Unreachable = unreachable
}
