package workflow

import (
	"context"
	"slices"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// observe puts the cluster into the policy's terms.
func (p *pass) observe(ctx context.Context) (pipeline.World, error) {
	world := pipeline.World{Now: p.now, Volumes: map[pipeline.ID]pipeline.VolumeStatus{}, Tasks: map[pipeline.ID]pipeline.TaskStatus{}}
	promised, err := p.promisedToOthers(ctx)
	if err != nil {
		return world, err
	}
	for _, placement := range p.placements {
		if spec := &placement.Spec; len(spec.Replicas) > 0 {
			world.Volumes[idOf(spec.Claim.Name)] = pipeline.VolumeStatus{State: pipeline.Lost, Node: spec.Replicas[0].Node, Size: spec.Size.Value()}
		}
	}
	for name, v := range p.made.volumes {
		world.Volumes[idOf(name)] = pipeline.VolumeStatus{State: p.volumeState(v), Node: v.Annotations[nodeAnnotation], Size: scratchSize(v.Spec.Size)}
	}
	for name, c := range p.made.caches {
		status := pipeline.VolumeStatus{Size: p.plan.spread.share(c.Spec.Size.Value())}
		if c.DeletionTimestamp == nil && meta.IsStatusConditionTrue(c.Status.Conditions, api.ConditionAdmitted) {
			status.State = pipeline.Ready
		}
		world.Volumes[idOf(name)] = status
	}
	for _, active := range p.w.Status.Active {
		if world.Tasks[idOf(active.Name)], err = p.taskStatus(ctx, active); err != nil {
			return world, err
		}
	}
	world.Nodes = p.nodes(promised)
	world.Quota, err = p.quota(ctx)
	return world, err
}

// confirmLoss fails if a volume was missed only because this replica's cache is
// behind that of the one that recorded it.
func (p *pass) confirmLoss(ctx context.Context) error {
	var live api.QoSVolumeList
	if err := p.Live.List(ctx, &live, client.InNamespace(p.w.Namespace), client.MatchingLabels(p.labels())); err != nil {
		return err
	}
	for i := range live.Items {
		if _, own := workflowOf(&live.Items[i]); own && p.made.volumes[live.Items[i].Name] == nil {
			return errBehind
		}
	}
	return nil
}

func (p *pass) volumeState(v *api.QoSVolume) pipeline.VolumeState {
	admitted, ready := meta.FindStatusCondition(v.Status.Conditions, api.ConditionAdmitted), meta.FindStatusCondition(v.Status.Conditions, api.ConditionReady)
	node := p.topology.nodes[v.Annotations[nodeAnnotation]]
	switch {
	case v.DeletionTimestamp != nil, meta.IsStatusConditionFalse(v.Status.Conditions, api.ConditionDataIntact):
		return pipeline.Lost
	case node != nil && node.Status.NodeInfo.BootID != v.Annotations[bootAnnotation]:
		return pipeline.Lost
	case ready == nil || admitted == nil:
		return pipeline.Making
	case ready.Status == metav1.ConditionTrue:
		return pipeline.Ready
	case ready.Reason == api.ReasonClaimLost, ready.Reason == api.ReasonDeleting, ready.Reason == api.ReasonUnavailable && p.givenUp(ready):
		return pipeline.Lost
	case admitted.Reason == api.ReasonInsufficientCapacity, admitted.Reason == api.ReasonTooFewBackends:
		// The room went to someone else, and another node may have some.
		if p.past(v.CreationTimestamp.Time, lagTicks) {
			return pipeline.Lost
		}
	}
	return pipeline.Making
}

func (p *pass) taskStatus(ctx context.Context, active api.ActiveJob) (pipeline.TaskStatus, error) {
	interrupted := pipeline.TaskStatus{State: pipeline.Interrupted}
	job := p.made.jobs[active.Name]
	if job == nil || job.UID != active.UID {
		// Another replica's cache may have been ahead of this one.
		job = &batchv1.Job{}
		if err := p.Live.Get(ctx, client.ObjectKey{Namespace: p.w.Namespace, Name: active.Name}, job); apierrors.IsNotFound(err) || job.UID != active.UID {
			return interrupted, client.IgnoreNotFound(err)
		}
		return pipeline.TaskStatus{}, nil
	}
	pod := p.made.pods[job.UID]
	switch {
	case hasCondition(job, batchv1.JobComplete):
		return pipeline.TaskStatus{State: pipeline.Succeeded, Took: took(job)}, nil
	case job.DeletionTimestamp != nil, ptr.Deref(job.Spec.Suspend, false) && released(job):
		return interrupted, nil
	case pod != nil && disrupted(pod):
		return interrupted, nil
	case pod != nil && pod.Spec.NodeName != "" && pod.Annotations[nodeAnnotation] == "" && unreachable(p.topology.nodes[pod.Spec.NodeName]):
		// One that is pinned is lost with its volumes. This one needs no disk.
		return interrupted, nil
	case !hasCondition(job, batchv1.JobFailed):
		return pipeline.TaskStatus{}, nil
	case pod == nil:
		return p.failedWithoutPod(ctx, job)
	case !kube.PodEnded(pod):
		return pipeline.TaskStatus{}, nil
	}
	_, end := failedContainer(pod)
	if job.Labels[api.JobLabel] != "" || end != nil && end.ExitCode == extract.ExitPermanent {
		return pipeline.TaskStatus{State: pipeline.Failed}, nil
	}
	// An extraction is tried without end, so not too often.
	if !p.past(job.CreationTimestamp.Time, giveUpTicks) || end != nil && !p.past(end.FinishedAt.Time, giveUpTicks) {
		return pipeline.TaskStatus{}, nil
	}
	return interrupted, nil
}

// failedWithoutPod tells a pod that was deleted from one that the cache has yet to see.
func (p *pass) failedWithoutPod(ctx context.Context, job *batchv1.Job) (pipeline.TaskStatus, error) {
	var pods corev1.PodList
	err := p.Live.List(ctx, &pods, client.InNamespace(job.Namespace),
		client.MatchingLabels(p.labels()), client.MatchingLabels{batchv1.ControllerUidLabel: string(job.UID)})
	if len(pods.Items) > 0 {
		return pipeline.TaskStatus{}, err
	}
	return pipeline.TaskStatus{State: pipeline.Interrupted}, err
}

func hasCondition(job *batchv1.Job, kind batchv1.JobConditionType) bool {
	return slices.ContainsFunc(job.Status.Conditions, func(c batchv1.JobCondition) bool { return c.Type == kind && c.Status == corev1.ConditionTrue })
}

func released(job *batchv1.Job) bool {
	return metav1.HasAnnotation(job.ObjectMeta, releasedAnnotation)
}

func took(job *batchv1.Job) time.Duration {
	if job.Status.StartTime == nil || job.Status.CompletionTime == nil {
		return 0
	}
	return job.Status.CompletionTime.Sub(job.Status.StartTime.Time)
}

// disrupted reports whether a pod was ended from outside: deleted, drained or preempted.
// One that its kubelet evicts may well have filled the node itself, and would again.
func disrupted(pod *corev1.Pod) bool {
	return pod.DeletionTimestamp != nil || kube.PodEnded(pod) && pod.Status.Reason != "Evicted" && kube.PodHas(pod, corev1.DisruptionTarget, corev1.ConditionTrue)
}

func failedContainer(pod *corev1.Pod) (name string, end *corev1.ContainerStateTerminated) {
	// A sidecar is killed once the others have ended, so those are asked first.
	for _, c := range slices.Concat(pod.Status.ContainerStatuses, pod.Status.InitContainerStatuses) {
		if end := c.State.Terminated; end != nil && end.ExitCode != 0 {
			return c.Name, end
		}
	}
	return "", nil
}
