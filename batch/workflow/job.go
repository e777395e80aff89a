package workflow

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strconv"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

const (
	// nodeAnnotation is the node to which a pod or a QoSVolume is pinned.
	nodeAnnotation = "storage.sluice.dev/node"
	// releasedAnnotation marks a Job that has been let run.
	releasedAnnotation = "storage.sluice.dev/released"

	pipelineVariable = "PIPELINE"
	// nonRoot is the user and the group that Sluice's own pods have.
	nonRoot int64 = 65532
)

// job is an attempt at one of the Workflow's jobs.
func (p *pass) job(t pipeline.Task) *batchv1.Job {
	declared, compiled := p.w.Spec.Jobs[t.Index], p.plan.jobs[t.Index]
	template := compiled.template.DeepCopy()
	for _, m := range t.Mounts {
		volume := p.podVolume(t.Pipeline, m)
		template.Spec.Volumes = append(template.Spec.Volumes, volume)
		for c := range containersOf(&template.Spec) {
			c.VolumeMounts = append(c.VolumeMounts, corev1.VolumeMount{Name: volume.Name, MountPath: declared.Mounts[volume.Name], ReadOnly: volume.CSI != nil})
		}
	}
	for c := range containersOf(&template.Spec) {
		// It goes first, so that other variables can refer to it.
		others := slices.DeleteFunc(c.Env, func(v corev1.EnvVar) bool { return v.Name == pipelineVariable })
		c.Env = slices.Insert(others, 0, corev1.EnvVar{Name: pipelineVariable, Value: strconv.Itoa(t.Pipeline)})
	}
	// Without a group, only root could write to a new volume.
	if security := cmp.Or(template.Spec.SecurityContext, &corev1.PodSecurityContext{}); compiled.pinned && security.FSGroup == nil {
		security.FSGroup, security.FSGroupChangePolicy = new(nonRoot), new(corev1.FSGroupChangeOnRootMismatch)
		template.Spec.SecurityContext = security
	}
	return p.attempt(t, template, map[string]string{api.JobLabel: declared.Name})
}

// attempt is a Job that runs one pod once. A second would find what the first had half written.
func (p *pass) attempt(t pipeline.Task, template *corev1.PodTemplateSpec, moreLabels map[string]string) *batchv1.Job {
	job := &batchv1.Job{ObjectMeta: p.dependent(p.jobName(t), t.Pipeline)}
	maps.Copy(job.Labels, moreLabels)
	template.ObjectMeta = metav1.ObjectMeta{Labels: labels.Merge(template.Labels, job.Labels), Annotations: template.Annotations}
	template.Spec.RestartPolicy = corev1.RestartPolicyNever
	if t.Node != "" {
		metav1.SetMetaDataAnnotation(&template.ObjectMeta, nodeAnnotation, t.Node)
		pin(&template.Spec, t.Node)
	}
	job.Spec = batchv1.JobSpec{Template: *template, BackoffLimit: new(int32(0)), Suspend: new(true)}
	return job
}

// pin narrows a pod's affinity to one node. Unlike nodeName, that leaves the
// scheduler to honour taints and to wait for room.
func pin(spec *corev1.PodSpec, node string) {
	spec.Affinity = cmp.Or(spec.Affinity, &corev1.Affinity{})
	spec.Affinity.NodeAffinity = cmp.Or(spec.Affinity.NodeAffinity, &corev1.NodeAffinity{})
	required := &spec.Affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution
	*required = cmp.Or(*required, &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{{}}})
	for i := range (*required).NodeSelectorTerms {
		term := &(*required).NodeSelectorTerms[i]
		term.MatchFields = append(term.MatchFields, corev1.NodeSelectorRequirement{Key: metav1.ObjectNameField, Operator: corev1.NodeSelectorOpIn, Values: []string{node}})
	}
}

func (p *pass) podVolume(number int, m pipeline.Mount) corev1.Volume {
	declared, name := p.w.Spec.Volumes[m.Volume], p.volumeName(number, m.Volume, m.ID)
	volume := corev1.Volume{Name: declared.Name}
	if declared.Cache != nil {
		volume.CSI = &corev1.CSIVolumeSource{Driver: api.CacheDriverName, ReadOnly: new(true), VolumeAttributes: map[string]string{api.CacheAttribute: name}}
	} else {
		volume.PersistentVolumeClaim = &corev1.PersistentVolumeClaimVolumeSource{ClaimName: name}
	}
	return volume
}

func containersOf(spec *corev1.PodSpec) iter.Seq[*corev1.Container] {
	return func(yield func(*corev1.Container) bool) {
		for _, list := range [][]corev1.Container{spec.InitContainers, spec.Containers} {
			for i := range list {
				if !yield(&list[i]) {
					return
				}
			}
		}
	}
}
