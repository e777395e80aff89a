package report

import (
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// imagesLost is the message by which the controller knows its own verdict from an engine's.
const imagesLost = "every replica that had the data is gone from its backend, as when a disk is wiped or replaced. " +
	"Mount the earlier disk again if it still exists. Otherwise delete the volume, and restore it from a backup."

// noteDisks sets the conditions that follow from what has happened to p's disks.
func noteDisks(p *api.VolumePlacement, replicas volume.Replicas) {
	if !volume.Formed(p) || volume.Deleting(p) {
		return
	}
	// Nothing foretells that a write will find space, so only a volume that has lacked it has the condition.
	if space := spaceAvailable(p, replicas); p.Spec.Snapshot == nil &&
		(space.Status == metav1.ConditionFalse || meta.FindStatusCondition(p.Status.Conditions, space.Type) != nil) {
		kube.SetConditions(&p.Status.Conditions, p.Generation, space)
	}
	// A holder's engine says so itself.
	switch said := p.DataLoss(); {
	case p.Status.Holder != nil:
	case allMembersLost(p, replicas):
		kube.SetConditions(&p.Status.Conditions, p.Generation, kube.Condition(api.ConditionDataIntact, false, api.ReasonDataLost, imagesLost))
	case said != nil && said.Message == imagesLost && slices.ContainsFunc(p.Status.InSync, func(m api.Member) bool { return hasImage(p, m) }):
		meta.RemoveStatusCondition(&p.Status.Conditions, api.ConditionDataIntact)
	}
}

func hasImage(p *api.VolumePlacement, m api.Member) bool {
	image := volume.Image(p, m.Backend)
	return image != nil && image.ID == m.ID
}

// allMembersLost takes only a working backend's word, and only of a record that is not in doubt.
func allMembersLost(p *api.VolumePlacement, replicas volume.Replicas) bool {
	return !p.Status.InDoubt && !slices.ContainsFunc(p.Status.InSync, func(m api.Member) bool {
		image, replica := volume.Image(p, m.Backend), replicas.On(m.Backend)
		return replica == nil || !replica.StorageBackend.Available() || image == nil || !image.Missing && (image.ID == "" || image.ID == m.ID)
	})
}

// spaceAvailable leaves a full replica beside others to Replicated: it leaves the set, and no write fails.
func spaceAvailable(p *api.VolumePlacement, replicas volume.Replicas) metav1.Condition {
	serving := replicas.Where(volume.Replica.InSync)
	var cause string
	switch {
	case p.Status.Holder != nil && p.Status.NoSpaceOn != "":
		cause = "a write has failed, as there was no space for it on " + p.Status.NoSpaceOn
	case len(serving) > 0 && !serving.Any(func(each volume.Replica) bool { return !each.StorageBackend.Full() }):
		var names []string
		for _, each := range serving {
			names = append(names, each.Backend)
		}
		cause = "writes that need new space fail, as there is none on " + strings.Join(names, " or ")
	default:
		return kube.Condition(api.ConditionSpaceAvailable, true, api.ReasonSpaceFree, "there is space for its writes again")
	}
	return kube.Condition(api.ConditionSpaceAvailable, false, api.ReasonOutOfSpace, fmt.Sprintf("%s. Reads go on, and nothing acknowledged is lost. "+
		"Free space on that disk, or set the backend's spec.drain to move the replica. Then restart the pod if its filesystem has stopped.", cause))
}
