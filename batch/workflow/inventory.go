package workflow

import (
	"context"
	"errors"
	"maps"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// inventory is what has been made for a Workflow, by name. The objects are the
// cache's own, and must not be changed.
type inventory struct {
	jobs    map[string]*batchv1.Job
	volumes map[string]*api.QoSVolume
	caches  map[string]*api.CachePlacement
	// pods are by their controller's UID. A Job has at most one.
	pods map[types.UID]*corev1.Pod
}

// list includes what is left of earlier Workflows of the name.
func (r *reconciler) list(ctx context.Context, key client.ObjectKey) (inventory, error) {
	var (
		jobs    batchv1.JobList
		volumes api.QoSVolumeList
		caches  api.CachePlacementList
		pods    corev1.PodList
		err     error
	)
	for _, list := range []client.ObjectList{&jobs, &volumes, &caches, &pods} {
		err = errors.Join(err, r.List(ctx, list, client.MatchingFields{byWorkflow: key.String()}, client.UnsafeDisableDeepCopy))
	}
	listed := inventory{kube.ByName(jobs.Items), kube.ByName(volumes.Items), kube.ByName(caches.Items), map[types.UID]*corev1.Pod{}}
	for i := range pods.Items {
		if job := metav1.GetControllerOfNoCopy(&pods.Items[i]); job != nil {
			listed.pods[job.UID] = &pods.Items[i]
		}
	}
	return listed, err
}

// of keeps what one Workflow made.
func (in inventory) of(uid types.UID) inventory {
	return inventory{madeBy(uid, in.jobs), madeBy(uid, in.volumes), madeBy(uid, in.caches), madeBy(uid, in.pods)}
}

func madeBy[K comparable, P client.Object](uid types.UID, all map[K]P) map[K]P {
	own := maps.Clone(all)
	maps.DeleteFunc(own, func(_ K, object P) bool { return object.GetLabels()[runLabel] != string(uid) })
	return own
}

func (p *pass) listPlacements(ctx context.Context) (map[string]*api.VolumePlacement, error) {
	var list api.VolumePlacementList
	err := p.List(ctx, &list, client.MatchingFields{placementsByTag: p.w.Namespace + "/" + tagOf(p.w.UID)}, client.UnsafeDisableDeepCopy)
	return kube.ByName(list.Items), err
}
