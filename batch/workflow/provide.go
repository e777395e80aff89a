package workflow

import (
	"context"
	"errors"
	"fmt"
	"slices"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// bootAnnotation is the boot ID that a scratch volume's node had when it was made.
// Jobs need not sync what they write, so after a restart it cannot be trusted.
const bootAnnotation = "storage.sluice.dev/boot"

// provide makes what is wanted and missing. The status must have been stored.
func (p *pass) provide(ctx context.Context, wanted pipeline.Wanted) (err error) {
	for _, c := range wanted.Caches {
		if p.made.caches[p.cacheName(c.Volume, c.ID)] == nil {
			err = errors.Join(err, p.create(ctx, p.cache(c)))
		}
	}
	for _, s := range wanted.Scratch {
		if !s.Made && p.made.volumes[p.volumeName(s.Pipeline, s.Volume, s.ID)] == nil && !p.awaitsUnmount(s) {
			err = errors.Join(err, p.create(ctx, p.scratch(s)))
		}
	}
	for _, t := range wanted.Tasks {
		if job := p.made.jobs[p.jobName(t)]; job == nil {
			err = errors.Join(err, p.createJob(ctx, t))
		} else if !released(job) && slices.Contains(p.w.Status.Active, api.ActiveJob{Name: job.Name, UID: job.UID}) {
			err = errors.Join(err, p.release(ctx, job))
		}
	}
	return err
}

// create tells the Workflow's author of a refusal, such as a quota's. A later pass tries again.
func (p *pass) create(ctx context.Context, object client.Object) error {
	err := p.Create(ctx, object)
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || apierrors.IsBadRequest(err) {
		p.event(corev1.EventTypeWarning, api.ReasonWaiting, err.Error())
		return nil
	}
	return client.IgnoreAlreadyExists(err)
}

func (p *pass) createJob(ctx context.Context, t pipeline.Task) error {
	if slices.ContainsFunc(p.w.Status.Active, func(a api.ActiveJob) bool { return idOf(a.Name) == t.ID }) {
		return nil
	}
	if !t.Extract {
		return p.create(ctx, p.job(t))
	}
	ticket, err := p.ticket(ctx, t)
	if refused, ok := errors.AsType[refusal](err); ok {
		p.event(corev1.EventTypeWarning, api.ReasonWaiting, "extraction waits: "+refused.Error())
		return nil
	} else if err != nil {
		return err
	}
	return p.create(ctx, p.extraction(t, ticket))
}

// release lets a Job run. The version keeps it from another Job of the name, and
// from one that has been suspended since.
func (p *pass) release(ctx context.Context, job *batchv1.Job) error {
	patch := fmt.Appendf(nil, `{"metadata":{"resourceVersion":%q,"annotations":{%q:""}},"spec":{"suspend":false}}`, job.ResourceVersion, releasedAnnotation)
	err := p.Patch(ctx, job.DeepCopy(), client.RawPatch(types.MergePatchType, patch))
	if apierrors.IsConflict(err) {
		return nil // The change brings another pass.
	}
	return client.IgnoreNotFound(err)
}

func (p *pass) cache(c pipeline.Cache) *api.CachePlacement {
	declared := p.w.Spec.Volumes[c.Volume]
	return &api.CachePlacement{
		ObjectMeta: metav1.ObjectMeta{Name: p.cacheName(c.Volume, c.ID), Labels: p.labels()},
		Spec: api.CachePlacementSpec{
			Namespace: p.w.Namespace, Home: declared.Cache.Home, Path: declared.Cache.Path,
			Size: *resource.NewQuantity(cacheSize(declared), resource.BinarySI),
		},
	}
}

// awaitsUnmount holds a copy back while what the last job wrote may be only in its node's memory.
func (p *pass) awaitsUnmount(s pipeline.Scratch) bool {
	if s.From == 0 {
		return false
	}
	source := p.made.volumes[p.volumeName(s.Pipeline, s.Volume, s.From)]
	return source == nil || source.Status.Node != ""
}

func (p *pass) scratch(s pipeline.Scratch) *api.QoSVolume {
	v := &api.QoSVolume{ObjectMeta: p.dependent(p.volumeName(s.Pipeline, s.Volume, s.ID), s.Pipeline)}
	v.Annotations = map[string]string{nodeAnnotation: s.Node}
	if node := p.topology.nodes[s.Node]; node != nil {
		v.Annotations[bootAnnotation] = node.Status.NodeInfo.BootID
	}
	v.Spec.Size = p.w.Spec.Volumes[s.Volume].Size
	v.Spec.Replicas = api.ReplicaCount{Min: 1, Max: 1}
	v.Spec.BackendSelector = &metav1.LabelSelector{MatchLabels: map[string]string{api.NodeLabel(s.Node): ""}}
	if s.From != 0 {
		v.Spec.DataSource = &api.DataSource{Kind: api.DataSourceClaim, Name: p.volumeName(s.Pipeline, s.Volume, s.From)}
	}
	return v
}
