package workflow

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// ticketLife bounds how long a namespace can write to a home that has ceased to
// admit it. An extraction that waits for longer is made again, with a new ticket.
const ticketLife = time.Hour

// ticket lets one extraction write its object.
func (p *pass) ticket(ctx context.Context, t pipeline.Task) (string, error) {
	e := p.w.Spec.Extract[t.Index]
	volume := p.made.volumes[p.volumeName(t.Pipeline, t.Mounts[0].Volume, t.Mounts[0].ID)]
	if volume == nil {
		return "", errBehind
	}
	home, err := p.home(ctx, p.Live, e.Home, homes.MayWrite)
	if err != nil {
		return "", err
	}
	var keys corev1.Secret
	if err := p.Live.Get(ctx, client.ObjectKey{Namespace: p.Namespace, Name: bucketkeys.SecretName}, &keys); client.IgnoreNotFound(err) != nil {
		return "", err
	}
	secret := homes.Bucket(home, &keys).Keys.Secret
	if secret == "" {
		return "", refusal{fmt.Errorf("HomeServer %s has no keys yet; its status says why", e.Home), true}
	}
	expand := func(text string) string {
		return path.Clean(strings.ReplaceAll(text, pipeline.PipelineVariable, strconv.Itoa(t.Pipeline)))
	}
	return extract.Ticket{
		ID:        extract.NewID(fmt.Sprintf("%s/%d/%d", p.w.UID, t.Pipeline, t.Index), uint64(t.Mounts[0].ID)),
		Namespace: p.w.Namespace, Job: p.jobName(t), Boot: volume.Annotations[bootAnnotation],
		File: expand(e.File), Home: e.Home, Path: expand(e.Path),
		Largest: scratchSize(p.w.Spec.Volumes[t.Mounts[0].Volume].Size),
		Expires: p.now.Add(ticketLife),
	}.Sign(secret)
}

// extraction is a Job that any Pod Security level admits. The file's name is in
// the ticket, where the kubelet does not expand it.
func (p *pass) extraction(t pipeline.Task, ticket string) *batchv1.Job {
	const mountPath = "/volume"
	volume := p.podVolume(t.Pipeline, t.Mounts[0])
	spec := corev1.PodSpec{
		AutomountServiceAccountToken: new(false),
		EnableServiceLinks:           new(false),
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot: new(true), RunAsUser: new(nonRoot), RunAsGroup: new(nonRoot),
			// The kubelet gives this group every file, whoever wrote it and with whatever mode.
			FSGroup:        new(nonRoot),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		Volumes: []corev1.Volume{volume},
		Containers: []corev1.Container{{
			Name: "extract", Image: p.Image, ImagePullPolicy: corev1.PullIfNotPresent,
			Command: []string{"sluice", "extract", "--volume=" + mountPath, "--pod=$(POD)", "--node-ip=$(NODE_IP)", fmt.Sprintf("--port=%d", p.AgentPort)},
			Env: []corev1.EnvVar{
				{Name: extract.TicketVariable, Value: ticket},
				{Name: "POD", ValueFrom: &corev1.EnvVarSource{FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.name"}}},
				{Name: "NODE_IP", ValueFrom: &corev1.EnvVarSource{FieldRef: &corev1.ObjectFieldSelector{FieldPath: "status.hostIP"}}},
			},
			VolumeMounts: []corev1.VolumeMount{{Name: volume.Name, MountPath: mountPath, ReadOnly: true}},
			// A ResourceQuota may demand all four.
			Resources: corev1.ResourceRequirements{
				Requests: corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("10m"), corev1.ResourceMemory: resource.MustParse("32Mi")},
				Limits:   corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("1"), corev1.ResourceMemory: resource.MustParse("256Mi")},
			},
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
				Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
			TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
		}},
	}
	// It must get onto any node, and pull from any registry, that the volume's jobs can.
	if i := slices.IndexFunc(p.w.Spec.Jobs, func(j api.WorkflowJob) bool { return j.Mounts[volume.Name] != "" }); i >= 0 {
		writer := p.plan.jobs[i].template.Spec.DeepCopy()
		spec.Tolerations, spec.ImagePullSecrets = writer.Tolerations, writer.ImagePullSecrets
	}
	return p.attempt(t, &corev1.PodTemplateSpec{Spec: spec}, nil)
}
