package workflow

import (
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// claimProtection is how Kubernetes holds a claim while any pod names it.
const claimProtection = "kubernetes.io/pvc-protection"

// keptByStatus names the open caches, and the Jobs whose pods explain a failure.
func (p *pass) keptByStatus() map[string]bool {
	kept := map[string]bool{}
	for _, c := range p.w.Status.Caches {
		kept[c.Name] = true
	}
	for _, f := range p.w.Status.Failures {
		kept[f.Job] = true
	}
	return kept
}

func (p *pass) kept(wanted pipeline.Wanted) map[string]bool {
	kept := p.keptByStatus()
	for _, s := range wanted.Scratch {
		kept[p.volumeName(s.Pipeline, s.Volume, s.ID)] = true
	}
	for _, t := range wanted.Tasks {
		kept[p.jobName(t)] = true
	}
	return kept
}

// sweep deletes all that is not kept, and reports whether it is gone. It does not
// wait for a CachePlacement, which stays for as long as a dead node has its files.
func (p *pass) sweep(ctx context.Context, listed inventory, kept map[string]bool) (clean bool, err error) {
	clean = true
	if !p.on {
		listed.jobs, listed.pods = nil, nil
	}
	for name, job := range listed.jobs {
		if !kept[name] {
			clean, err = false, errors.Join(err, p.remove(ctx, job))
		}
	}
	for _, pod := range listed.pods {
		if !kept[madeName(pod)] {
			clean, err = false, errors.Join(err, p.abandon(ctx, pod))
		}
	}
	for name, v := range listed.volumes {
		if !kept[name] {
			clean, err = false, errors.Join(err, p.removeVolume(ctx, v), p.unprotect(ctx, v, kept))
		}
	}
	for name, c := range listed.caches {
		if !kept[name] {
			err = errors.Join(err, p.remove(ctx, c))
		}
	}
	return clean, err
}

func (p *pass) remove(ctx context.Context, object client.Object, options ...client.DeleteOption) error {
	if object.GetDeletionTimestamp() != nil && len(options) == 0 {
		return nil
	}
	// By default a Job's pod would be left behind.
	options = append(options, client.PropagationPolicy(metav1.DeletePropagationBackground), client.Preconditions{UID: new(object.GetUID())})
	return client.IgnoreNotFound(p.Delete(ctx, object.DeepCopyObject().(client.Object), options...))
}

// abandon removes a pod whose kubelet will never say that it has ended. If it does
// still run, it writes only to volumes that nobody will read.
func (p *pass) abandon(ctx context.Context, pod *corev1.Pod) error {
	if grace := pod.DeletionGracePeriodSeconds; grace == nil || *grace == 0 {
		return nil
	}
	var node corev1.Node
	err := p.Get(ctx, client.ObjectKey{Name: pod.Spec.NodeName}, &node, client.UnsafeDisableDeepCopy)
	if err == nil && !unreachable(&node) || client.IgnoreNotFound(err) != nil {
		return err
	}
	return p.remove(ctx, pod, client.GracePeriodSeconds(0))
}

// unprotect frees a deleted volume from a failed pod that is kept for its logs.
// Kubernetes would hold the claim for that pod, though it can never run again.
func (p *pass) unprotect(ctx context.Context, v *api.QoSVolume, kept map[string]bool) error {
	held := false
	for _, pod := range p.made.pods {
		held = held || kept[madeName(pod)] && kube.PodEnded(pod) && mounts(pod, v.Name)
	}
	if !held {
		return nil
	}
	var claim corev1.PersistentVolumeClaim
	if err := p.Live.Get(ctx, client.ObjectKeyFromObject(v), &claim); err != nil || claim.DeletionTimestamp == nil || api.OriginOf(&claim) != api.OriginQoSVolume {
		return client.IgnoreNotFound(err)
	}
	// No pod starts with a deleted claim, but one of the tenant's may have it already.
	var pods corev1.PodList
	if err := p.Live.List(ctx, &pods, client.InNamespace(v.Namespace)); err != nil {
		return err
	}
	if slices.ContainsFunc(pods.Items, func(pod corev1.Pod) bool {
		return pod.Spec.NodeName != "" && !kube.PodEnded(&pod) && mounts(&pod, v.Name)
	}) {
		return nil
	}
	return client.IgnoreNotFound(kube.Patch(ctx, p, &claim, func() { controllerutil.RemoveFinalizer(&claim, claimProtection) }))
}

func mounts(pod *corev1.Pod, claim string) bool {
	return slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool {
		return v.PersistentVolumeClaim != nil && v.PersistentVolumeClaim.ClaimName == claim
	})
}

// removeVolume deletes a volume that its Workflow is done with. One that has lost its Workflow
// to a CRD's deletion or to a restore may hold results that are nowhere else, and
// becomes an ordinary volume.
func (p *pass) removeVolume(ctx context.Context, v *api.QoSVolume) error {
	if v.DeletionTimestamp != nil {
		return nil
	}
	orphaned, err := p.orphaned(ctx, v)
	if err != nil {
		return err
	}
	if !orphaned {
		return p.remove(ctx, v)
	}
	kept := v.DeepCopy()
	delete(kept.Labels, runLabel)
	kept.OwnerReferences = nil
	return client.IgnoreNotFound(p.Patch(ctx, kept, client.MergeFromWithOptions(v, client.MergeFromWithOptimisticLock{})))
}

// orphaned reports whether v's Workflow goes or has gone though nobody deleted it.
func (p *pass) orphaned(ctx context.Context, v *api.QoSVolume) (bool, error) {
	switch own := p.made.volumes[v.Name] != nil; {
	case own && p.w.DeletionTimestamp == nil:
		return false, nil
	case own:
		return crds.Workflows.Took(ctx, p.Live, p.w)
	case metav1.GetControllerOfNoCopy(v) == nil:
		return true, nil
	}
	crd, err := crds.Workflows.Get(ctx, p.Live)
	return crd == nil || crd.DeletionTimestamp != nil, err
}
