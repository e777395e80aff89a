package report

import (
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// awaitedMembers says which members a record in doubt waits for, and why, or is empty.
func awaitedMembers(p *api.VolumePlacement, replicas volume.Replicas) string {
	if !p.Status.InDoubt {
		return ""
	}
	var awaited []string
	for _, member := range p.Status.InSync {
		switch replica, image := replicas.On(member.Backend), volume.Image(p, member.Backend); {
		case replica == nil:
			awaited = append(awaited, member.Backend+" is no StorageBackend of this cluster")
		case !replica.InSync():
			awaited = append(awaited, member.Backend+" "+replica.Why)
		case image != nil && image.ID != "" && image.ID != member.ID:
			awaited = append(awaited, member.Backend+" has another image than the one that was in sync")
		}
	}
	for _, backend := range volume.Joiners(p) {
		if replica := replicas.On(backend); replica == nil || !replica.StorageBackend.Available() {
			awaited = append(awaited, backend+" was catching up and is not Ready")
		}
	}
	if len(awaited) == 0 {
		return ""
	}
	return fmt.Sprintf("the volume's record has gone back in time, and a replica that may have the newest data cannot be asked: %s. "+
		"Bring it back. If it is gone for good, run: sluice recover --accept-loss %s", strings.Join(awaited, ", "), p.Name)
}

// historyConditions is empty for a volume that has never had a fork.
func historyConditions(p *api.VolumePlacement) []metav1.Condition {
	var forks []string
	for _, image := range p.Status.Images {
		if image.Fork != "" {
			forks = append(forks, fmt.Sprintf("%s on backend %s", image.Fork, image.Backend))
		}
	}
	switch {
	case len(forks) > 0:
		return []metav1.Condition{kube.Condition(api.ConditionHistoryIntact, false, api.ReasonForked,
			"the volume went on from an older state after its record was restored. Writes that it lacks are kept in "+strings.Join(forks, ", ")+
				". sluice recover lists that image, sluice export reads one on a disk, and this ends when it is erased.")}
	case meta.FindStatusCondition(p.Status.Conditions, api.ConditionHistoryIntact) != nil:
		return []metav1.Condition{kube.Condition(api.ConditionHistoryIntact, true, api.ReasonIntact, "none of the volume's backends keeps another history of it")}
	}
	return nil
}
