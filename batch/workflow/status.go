package workflow

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// longestMessage is what an event's note may have.
const longestMessage = 1024

func ended(w *api.Workflow) bool {
	return meta.IsStatusConditionTrue(w.Status.Conditions, api.ConditionComplete) || meta.IsStatusConditionTrue(w.Status.Conditions, api.ConditionFailed)
}

// report brings the status up to date with a step.
func (p *pass) report(ctx context.Context, run *pipeline.Run, wanted pipeline.Wanted) {
	status, progress := &p.w.Status, run.Progress()
	status.Record, status.Promised = run.Record(), run.Promised()
	status.Progress = fmt.Sprintf("%d/%d", progress.JobsDone, progress.Jobs)
	status.Pipelines = api.Outcomes{Succeeded: int32(progress.Succeeded), Failed: int32(progress.Failed)}
	status.Reruns, status.Copies, status.Extracted = int32(progress.Reruns), int32(progress.Copies), int32(progress.Extracted)
	p.activate(wanted.Tasks)
	p.count(wanted.Caches)
	for _, f := range progress.Failures[min(len(status.Failures), len(progress.Failures)):] {
		status.Failures = append(status.Failures, p.failure(f))
	}

	switch finished := progress.Finished && len(status.Caches) == 0; {
	case finished && progress.Failed > 0:
		first := status.Failures[0]
		p.setState(api.ReasonPipelinesFailed, fmt.Sprintf("%d of %d pipelines failed. In pipeline %d, pod %s: %s",
			progress.Failed, p.w.Spec.Pipelines, first.Pipeline, first.Pod, first.Message))
	case finished:
		p.setState(api.ReasonSucceeded, "every pipeline has succeeded")
	default:
		if why := cmp.Or(p.blocker(ctx, wanted), wanted.Waiting); why != "" {
			p.setState(api.ReasonWaiting, why)
		} else {
			p.setState(api.ReasonRunning, "the pipelines are running")
		}
	}
}

func (p *pass) reportRefusal(r refusal) {
	if r.forNow {
		p.setState(api.ReasonWaiting, r.Error())
		return
	}
	p.w.Status.Active, p.w.Status.Caches, p.w.Status.Promised = nil, nil, nil
	p.setState(api.ReasonInvalidWorkflow, r.Error())
}

func (p *pass) setState(reason, message string) {
	kube.SetConditions(&p.w.Status.Conditions, p.w.Generation,
		kube.Condition(api.ConditionComplete, reason == api.ReasonSucceeded, reason, clip(message)),
		kube.Condition(api.ConditionFailed, reason == api.ReasonPipelinesFailed || reason == api.ReasonInvalidWorkflow, reason, clip(message)))
}

// activate gives each task the first Job that is seen for it, for good.
func (p *pass) activate(tasks []pipeline.Task) {
	chosen := make(map[string]api.ActiveJob, len(p.w.Status.Active))
	for _, active := range p.w.Status.Active {
		chosen[active.Name] = active
	}
	p.w.Status.Active = nil
	for _, t := range tasks {
		name := p.jobName(t)
		if active, ok := chosen[name]; ok {
			p.w.Status.Active = append(p.w.Status.Active, active)
		} else if job := p.made.jobs[name]; job != nil {
			p.w.Status.Active = append(p.w.Status.Active, api.ActiveJob{Name: name, UID: job.UID})
		}
	}
}

// count adds what the caches have counted since the last pass.
func (p *pass) count(wanted []pipeline.Cache) {
	status, needed := &p.w.Status, map[string]bool{}
	for _, c := range wanted {
		name := p.cacheName(c.Volume, c.ID)
		if needed[name] = true; !slices.ContainsFunc(status.Caches, func(open api.OpenCache) bool { return open.Name == name }) {
			status.Caches = append(status.Caches, api.OpenCache{Name: name})
		}
	}
	add := func(total, counted *int64, now int64) {
		*total, *counted = *total+max(now-*counted, 0), max(now, *counted)
	}
	for i := range status.Caches {
		open := &status.Caches[i]
		if c := p.made.caches[open.Name]; c != nil {
			add(&status.Bytes.FromHome, &open.Counted.FromHome, c.Status.Bytes.FromHome)
			add(&status.Bytes.FromPeers, &open.Counted.FromPeers, c.Status.Bytes.FromPeers)
			add(&status.Bytes.FromLocal, &open.Counted.FromLocal, c.Status.Bytes.FromLocal)
		}
		if !needed[open.Name] && open.Idle == nil {
			open.Idle = new(metav1.NewMicroTime(p.now))
		}
	}
	status.Caches = slices.DeleteFunc(status.Caches, func(open api.OpenCache) bool { return open.Idle != nil && p.past(open.Idle.Time, lagTicks) })
	status.Read = api.BytesRead{Home: *rounded(status.Bytes.FromHome), Peers: *rounded(status.Bytes.FromPeers), Local: *rounded(status.Bytes.FromLocal)}
}

// rounded is in the largest unit of which there are at least ten.
func rounded(bytes int64) *resource.Quantity {
	unit := int64(1)
	for bytes/unit >= 10<<10 {
		unit <<= 10
	}
	return resource.NewQuantity((bytes+unit/2)/unit*unit, resource.BinarySI)
}

func (p *pass) failure(f pipeline.Failure) api.PipelineFailure {
	name := p.jobName(pipeline.Task{ID: f.ID, Pipeline: f.Pipeline, Index: f.Index, Extract: f.Extract})
	failure := api.PipelineFailure{Pipeline: int32(f.Pipeline), Job: name, Message: "its pod is gone"}
	if job := p.made.jobs[name]; job != nil && p.made.pods[job.UID] != nil {
		pod := p.made.pods[job.UID]
		failure.Pod, failure.Message = pod.Name, clip(howItEnded(pod))
	}
	return failure
}

func howItEnded(pod *corev1.Pod) string {
	container, end := failedContainer(pod)
	if end == nil || pod.Status.Reason != "" {
		return pod.Status.Reason + ": " + pod.Status.Message
	}
	// Of a log, the last line says the most.
	said := strings.TrimSpace(end.Message)
	said = said[strings.LastIndexByte(said, '\n')+1:]
	return strings.TrimSuffix(fmt.Sprintf("container %s ended with status %d (%s): %s", container, end.ExitCode, end.Reason, said), ": ")
}

// announce leaves an event for what a stored status has that is new.
func (p *pass) announce(before *api.WorkflowStatus) {
	status := &p.w.Status
	for _, f := range status.Failures[len(before.Failures):] {
		p.event(corev1.EventTypeWarning, "PipelineFailed", fmt.Sprintf("pipeline %d failed in pod %s: %s", f.Pipeline, f.Pod, f.Message))
	}
	if more := status.Reruns - before.Reruns; more > 0 {
		p.event(corev1.EventTypeWarning, "Rerun", fmt.Sprintf("%d more jobs run again, after a failure or a loss", more))
	}
	if c := meta.FindStatusCondition(status.Conditions, api.ConditionComplete); c.Status == metav1.ConditionTrue {
		p.event(corev1.EventTypeNormal, c.Reason, c.Message)
	} else if ended(p.w) {
		p.event(corev1.EventTypeWarning, c.Reason, c.Message)
	}
}

func (p *pass) event(kind, reason, note string) {
	p.Events.Eventf(p.w, nil, kind, reason, "Run", "%s", clip(note))
}

func clip(text string) string {
	if len(text) > longestMessage {
		text = text[:longestMessage-3] + "..."
	}
	return strings.ToValidUTF8(text, "")
}
