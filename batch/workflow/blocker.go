package workflow

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// blocker is the first thing that holds up work and that a person could mend, or "".
func (p *pass) blocker(ctx context.Context, wanted pipeline.Wanted) string {
	mounted := map[pipeline.ID]bool{}
	for _, t := range wanted.Tasks {
		for _, m := range t.Mounts {
			mounted[m.ID] = true
		}
	}
	for _, c := range wanted.Caches {
		if made := p.made.caches[p.cacheName(c.Volume, c.ID)]; made != nil {
			if why := refused(made.Status.Conditions); why != "" {
				return fmt.Sprintf("cache volume %s waits: %s", p.w.Spec.Volumes[c.Volume].Name, why)
			}
		}
		if why := p.homeAway(ctx, p.w.Spec.Volumes[c.Volume].Cache.Home, homes.MayRead); why != "" && mounted[c.ID] {
			return "reads of what is not cached wait: " + why
		}
	}
	for _, s := range wanted.Scratch {
		if made := p.made.volumes[p.volumeName(s.Pipeline, s.Volume, s.ID)]; made != nil {
			if why := refused(made.Status.Conditions); why != "" {
				return fmt.Sprintf("scratch volume %s waits: %s", made.Name, why)
			}
		}
	}
	asked := map[string]bool{}
	for _, t := range wanted.Tasks {
		if t.Extract && !asked[p.w.Spec.Extract[t.Index].Home] {
			home := p.w.Spec.Extract[t.Index].Home
			asked[home] = true
			if why := p.homeAway(ctx, home, homes.MayWrite); why != "" {
				return "extraction waits: " + why
			}
		}
		if job := p.made.jobs[p.jobName(t)]; job != nil && p.past(job.CreationTimestamp.Time, settleTicks) {
			if pod := p.made.pods[job.UID]; pod == nil && job.Status.Succeeded+job.Status.Failed == 0 {
				return fmt.Sprintf("Job %s has no pod; its events say why", job.Name)
			} else if why := stuck(pod); why != "" {
				return fmt.Sprintf("pod %s waits: %s", pod.Name, why)
			}
		}
	}
	return ""
}

func refused(conditions []metav1.Condition) string {
	if c := meta.FindStatusCondition(conditions, api.ConditionAdmitted); c != nil && c.Status == metav1.ConditionFalse && c.Reason != api.ReasonPending {
		return c.Message
	}
	return ""
}

// homeAway gives only the reason. The message is for the HomeServer's administrator.
func (p *pass) homeAway(ctx context.Context, name string, right homes.Right) string {
	home, err := p.home(ctx, p, name, right)
	if err != nil {
		return err.Error()
	}
	if c := meta.FindStatusCondition(home.Status.Conditions, api.ConditionReady); c != nil && c.Status == metav1.ConditionFalse {
		return fmt.Sprintf("HomeServer %s is not Ready (%s)", name, c.Reason)
	}
	return ""
}

func stuck(pod *corev1.Pod) string {
	if pod != nil && pod.Status.Phase == corev1.PodFailed && pod.Labels[api.JobLabel] == "" {
		return howItEnded(pod)
	}
	if pod == nil || pod.Status.Phase != corev1.PodPending {
		return ""
	}
	for _, c := range pod.Status.Conditions {
		if c.Type == corev1.PodScheduled && c.Status == corev1.ConditionFalse {
			return c.Message
		}
	}
	for _, c := range slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses) {
		if waiting := c.State.Waiting; waiting != nil && waiting.Message != "" {
			return waiting.Message
		}
	}
	return ""
}
