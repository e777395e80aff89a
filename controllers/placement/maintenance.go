package placement

import (
	"hash/fnv"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/volume"
)

// needsMaintainer reports whether only a bucket has p's data at hand. Otherwise
// the agent beside a disk member looks after it.
func needsMaintainer(replicas volume.Replicas) bool {
	inBucket := false
	for _, each := range replicas {
		if each.InSync() && each.Location.S3 == nil && !each.Phase.GivenUp() {
			return false
		}
		inBucket = inBucket || each.InSync() && each.Location.S3 != nil
	}
	return inBucket
}

// appointMaintainer keeps the one that p has while it lives, and otherwise spreads
// such volumes over the live agents.
func (r *reconciler) appointMaintainer(p *api.VolumePlacement, replicas volume.Replicas) {
	if volume.Deleting(p) || !needsMaintainer(replicas) {
		delete(p.Annotations, api.CaretakerAnnotation)
		return
	}
	if r.agents.Runs(p.Annotations[api.CaretakerAnnotation]) {
		return
	}
	if nodes := r.agents.Running(); len(nodes) > 0 {
		hash := fnv.New32a()
		_, _ = hash.Write([]byte(p.Name)) // It never fails.
		metav1.SetMetaDataAnnotation(&p.ObjectMeta, api.CaretakerAnnotation, nodes[hash.Sum32()%uint32(len(nodes))])
	}
}
