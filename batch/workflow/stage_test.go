package workflow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/internal/kube"
)

const (
	// hold, as an exit status, keeps a pod running. Such a pod has heldLabel.
	hold      = -1
	heldLabel = "held"
	// bytesRead is what a job reads from home through each cache.
	bytesRead = 3 << 20
)

// stage plays all that the API server lacks: the Job controller, the scheduler, the
// kubelets, the garbage collector and the volumes. A job appends its name to its scratch volumes.
type stage struct {
	t         *testing.T
	namespace string
	capacity  resource.Quantity

	mu sync.Mutex
	// script gives the exit status of a job, such as "sort/3", on its nth run.
	script func(job string, nth int) int32
	runs   map[string]int
	// files are by the volume's name, and home by the path.
	files map[string][]string
	home  map[string]string
	// peak is the most bytes that scratch volumes have had at once.
	peak    int64
	off     map[string]bool
	started map[types.UID]bool
}

func newStage(t *testing.T, namespace string, capacity resource.Quantity) *stage {
	return &stage{
		t: t, namespace: namespace, capacity: capacity, script: func(string, int) int32 { return 0 },
		runs: map[string]int{}, files: map[string][]string{}, home: map[string]string{}, off: map[string]bool{}, started: map[types.UID]bool{},
	}
}

func (s *stage) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *stage) follow(script func(job string, nth int) int32) {
	s.locked(func() { s.script = script })
}

// play passes over errors, since its writes may lose races, and goes round again.
func (s *stage) play(ctx context.Context) error {
	for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		var jobs batchv1.JobList
		var pods corev1.PodList
		var volumes api.QoSVolumeList
		var caches api.CachePlacementList
		in := client.InNamespace(s.namespace)
		if errors.Join(server.List(ctx, &pods, in), server.List(ctx, &jobs, in), server.List(ctx, &volumes, in), server.List(ctx, &caches)) != nil {
			continue
		}
		s.locked(func() {
			s.provision(ctx, volumes.Items, caches.Items)
			for _, job := range jobs.Items {
				if !*job.Spec.Suspend && !s.started[job.UID] {
					s.started[job.UID] = true
					s.run(ctx, &job, kube.ByName(volumes.Items))
				}
			}
			s.collect(ctx, pods.Items, kube.ByName(jobs.Items))
		})
	}
	return nil
}

func (s *stage) provision(ctx context.Context, volumes []api.QoSVolume, caches []api.CachePlacement) {
	holds := func(kind string) metav1.Condition {
		return metav1.Condition{Type: kind, Status: metav1.ConditionTrue, Reason: "Made"}
	}
	var total int64
	used := map[string]int64{}
	for _, v := range volumes {
		total += v.Spec.Size.Value()
		used[nodeOf(&v)] += v.Spec.Size.Value()
		if len(v.Status.Conditions) > 0 || s.off[nodeOf(&v)] {
			continue
		}
		if s.files[v.Name] = nil; v.Spec.DataSource != nil {
			s.files[v.Name] = slices.Clone(s.files[v.Spec.DataSource.Name])
		}
		meta.SetStatusCondition(&v.Status.Conditions, holds(api.ConditionAdmitted))
		meta.SetStatusCondition(&v.Status.Conditions, holds(api.ConditionReady))
		_ = server.Status().Update(ctx, &v)
	}
	s.peak = max(s.peak, total)
	for node, bytes := range used {
		if bytes > s.capacity.Value() {
			s.t.Errorf("node %s has volumes of %d bytes, and room for %v", node, bytes, &s.capacity)
		}
	}
	for _, c := range caches {
		if meta.SetStatusCondition(&c.Status.Conditions, holds(api.ConditionAdmitted)) {
			_ = server.Status().Update(ctx, &c)
		}
	}
}

func nodeOf(v *api.QoSVolume) (node string) {
	for key := range v.Spec.BackendSelector.MatchLabels {
		node = strings.TrimPrefix(key, api.NodeLabelPrefix)
	}
	return node
}

func (s *stage) run(ctx context.Context, job *batchv1.Job, volumes map[string]*api.QoSVolume) {
	pod := &corev1.Pod{ObjectMeta: job.Spec.Template.ObjectMeta, Spec: job.Spec.Template.Spec}
	pod.Namespace, pod.Name = job.Namespace, job.Name+"-pod"
	pod.OwnerReferences = []metav1.OwnerReference{{APIVersion: "batch/v1", Kind: "Job", Name: job.Name, UID: job.UID, Controller: new(true)}}
	var nodes corev1.NodeList
	_ = server.List(ctx, &nodes)
	for _, node := range nodes.Items {
		if needsOf(pod.Spec).unmet(&node) == "" && !node.Spec.Unschedulable {
			pod.Spec.NodeName = node.Name
		}
	}
	status := int32(hold)
	if pod.Spec.NodeName != "" && !s.off[pod.Spec.NodeName] {
		status = s.execute(ctx, pod, volumes)
	}
	if status == hold {
		pod.Labels = labels.Merge(pod.Labels, labels.Set{heldLabel: ""})
	}
	if err := server.Create(ctx, pod); err != nil && ctx.Err() == nil {
		s.t.Errorf("the pod of %s is refused: %v", job.Name, err)
	}
	if status != hold {
		s.end(ctx, pod, status)
	}
}

func (s *stage) execute(ctx context.Context, pod *corev1.Pod, volumes map[string]*api.QoSVolume) int32 {
	first := pod.Spec.Containers[0].Env[0]
	name := cmp.Or(pod.Labels[api.JobLabel], "extract") + "/" + pod.Labels[api.PipelineLabel]
	s.runs[name]++
	status := s.script(name, s.runs[name])
	for _, v := range pod.Spec.Volumes {
		if v.CSI != nil {
			var c api.CachePlacement
			_ = server.Get(ctx, client.ObjectKey{Name: v.CSI.VolumeAttributes[api.CacheAttribute]}, &c)
			c.Status.Bytes.FromHome += bytesRead
			_ = server.Status().Update(ctx, &c)
			continue
		}
		claim := v.PersistentVolumeClaim.ClaimName
		if volume := volumes[claim]; volume != nil && nodeOf(volume) != pod.Spec.NodeName {
			s.t.Errorf("%s runs on %s, and its volume is on %s", pod.Name, pod.Spec.NodeName, nodeOf(volume))
		}
		if first.Name == pipelineVariable {
			s.files[claim] = append(s.files[claim], pod.Labels[api.JobLabel]+"/"+first.Value)
		} else if ticket, err := extract.ReadTicket(first.Value); err == nil && status == 0 {
			s.home[ticket.Path] += fmt.Sprint(s.files[claim])
		}
	}
	return status
}

// end does what the kubelet and the Job controller do when a pod exits.
func (s *stage) end(ctx context.Context, pod *corev1.Pod, status int32) {
	now := metav1.Now()
	phase, job := corev1.PodSucceeded, batchv1.JobStatus{StartTime: new(metav1.NewTime(now.Add(-time.Minute))), CompletionTime: &now, Succeeded: 1}
	kinds := []batchv1.JobConditionType{batchv1.JobSuccessCriteriaMet, batchv1.JobComplete}
	if status != 0 {
		phase, job = corev1.PodFailed, batchv1.JobStatus{StartTime: &now, Failed: 1}
		kinds = []batchv1.JobConditionType{batchv1.JobFailureTarget, batchv1.JobFailed}
	}
	for _, kind := range kinds {
		job.Conditions = append(job.Conditions, batchv1.JobCondition{Type: kind, Status: corev1.ConditionTrue})
	}
	pod.Status.Phase = phase
	pod.Status.ContainerStatuses = []corev1.ContainerStatus{{
		Name: pod.Spec.Containers[0].Name, State: corev1.ContainerState{Terminated: &corev1.ContainerStateTerminated{ExitCode: status}},
	}}
	_ = server.Status().Update(ctx, pod)
	err := server.Status().Update(ctx, &batchv1.Job{ObjectMeta: metav1.ObjectMeta{Namespace: pod.Namespace, Name: madeName(pod)}, Status: job})
	if client.IgnoreNotFound(err) != nil && ctx.Err() == nil {
		s.t.Error(err)
	}
}

// collect deletes pods that have no Job. On a node that is off, nobody confirms that.
func (s *stage) collect(ctx context.Context, pods []corev1.Pod, jobs map[string]*batchv1.Job) {
	for _, pod := range pods {
		switch job := jobs[madeName(&pod)]; {
		case job != nil && metav1.IsControlledBy(&pod, job):
		case s.off[pod.Spec.NodeName]:
			_ = server.Delete(ctx, &pod)
		default:
			_ = server.Delete(ctx, &pod, client.GracePeriodSeconds(0))
		}
	}
}
