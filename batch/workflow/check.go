package workflow

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// pathsTimeout is how long a Workflow's start waits for its homes to answer.
const pathsTimeout = 10 * time.Second

// refusal is why a Workflow does not start.
type refusal struct {
	error
	// forNow is set if it may yet, and otherwise it has failed.
	forNow bool
}

// unsettled refuses for want of another object, which kubectl apply may be about to make.
func (p *pass) unsettled(err error) refusal {
	return refusal{err, !p.past(p.w.CreationTimestamp.Time, settleTicks)}
}

// prepare reads the spec, and checks a Workflow that has not started.
func (p *pass) prepare(ctx context.Context) (err error) {
	if !p.on {
		return turnedOff(p.w.Namespace)
	}
	if p.topology, err = p.listTopology(ctx); err != nil {
		return err
	}
	if p.placements, err = p.listPlacements(ctx); err != nil {
		return err
	}
	if p.plan, err = compile(p.w.Spec, p.cacheRooms(p.roomOn)); err != nil {
		return refusal{error: err}
	}
	if len(p.w.Status.Record) > 0 {
		return nil
	}
	for _, check := range []func(context.Context) error{p.checkJobs, p.checkCaches, p.checkFit, p.checkHomes, p.checkPaths} {
		if err := check(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) checkCaches(ctx context.Context) error {
	for i, v := range p.w.Spec.Volumes {
		if v.Cache == nil {
			continue
		}
		if err := p.Create(ctx, p.cache(pipeline.Cache{Volume: i}), client.DryRunAll); apierrors.IsInvalid(err) {
			return refusal{error: fmt.Errorf("cache volume %s is refused: %w", v.Name, err)}
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) checkHomes(ctx context.Context) error {
	for _, v := range p.w.Spec.Volumes {
		if v.Cache == nil {
			continue
		}
		if _, err := p.home(ctx, p.Live, v.Cache.Home, homes.MayRead); err != nil {
			return err
		}
	}
	for _, e := range p.w.Spec.Extract {
		if _, err := p.home(ctx, p.Live, e.Home, homes.MayWrite); err != nil {
			return err
		}
	}
	return nil
}

// checkPaths refuses a cache over a folder that does not exist.
func (p *pass) checkPaths(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, pathsTimeout)
	defer cancel()
	for _, v := range p.w.Spec.Volumes {
		if v.Cache == nil || ctx.Err() != nil {
			continue
		}
		home, err := p.home(ctx, p.Live, v.Cache.Home, homes.MayRead)
		if err != nil {
			return err
		}
		if lacks, err := homes.Lacks(ctx, p.Cluster, home, v.Cache.Path); err != nil {
			return err
		} else if lacks {
			return refusal{error: fmt.Errorf("cache volume %s would be empty: HomeServer %s has nothing in the folder %q. Correct the path, or upload the files first", v.Name, home.Name, v.Cache.Path)}
		}
	}
	return nil
}

// home returns a HomeServer only if the Workflow's namespace has a right to it now.
func (p *pass) home(ctx context.Context, from client.Reader, name string, right homes.Right) (*api.HomeServer, error) {
	var home api.HomeServer
	namespace := metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Namespace"}}
	if err := from.Get(ctx, client.ObjectKey{Name: name}, &home); apierrors.IsNotFound(err) {
		return nil, p.unsettled(fmt.Errorf("there is no HomeServer named %s. Ask an administrator to make it", name))
	} else if err != nil {
		return nil, err
	}
	if err := from.Get(ctx, client.ObjectKey{Name: p.w.Namespace}, &namespace); err != nil {
		return nil, err
	}
	if err := right(&home, &namespace); err != nil {
		return nil, p.unsettled(err)
	}
	return &home, nil
}

// checkFit refuses a job that no node could hold even if it were empty.
func (p *pass) checkFit(context.Context) error {
	if !slices.ContainsFunc(p.cacheRooms(capacityOf), func(bytes int64) bool { return bytes > 0 }) {
		return refusal{errors.New("no backend on a disk is Ready"), true}
	}
	names := slices.Sorted(maps.Keys(p.topology.nodes))
	for i, j := range p.plan.jobs {
		if !slices.ContainsFunc(names, func(node string) bool { return j.needs.unmet(p.topology.nodes[node]) == "" }) {
			return refusal{error: fmt.Errorf("job %s can never fit on a node. For one, %s %s", p.w.Spec.Jobs[i].Name, names[0], j.needs.unmet(p.topology.nodes[names[0]]))}
		}
	}
	var largest, total int64
	var capacities []int64
	var misfit string
	for _, node := range names {
		var capacity, forScratch int64
		for _, b := range p.topology.backends[node] {
			empty := admission.Room(b, "")
			empty.Stored, empty.NoSpace = 0, false
			capacity, forScratch = max(capacity, capacityOf(b)), max(forScratch, p.forScratch(empty))
		}
		total, capacities = total+capacity, append(capacities, capacity)
		if why := p.misfit(p.topology.nodes[node]); why == "" {
			largest = max(largest, forScratch)
		} else if capacity > 0 {
			misfit = why
		}
	}
	if largest == 0 {
		return refusal{error: fmt.Errorf("a pipeline can never fit, as no node with a backend suits all the jobs that mount scratch volumes: %s", misfit)}
	}
	for _, v := range p.w.Spec.Volumes {
		if v.Cache != nil && cacheSize(v) > total {
			return refusal{error: fmt.Errorf("cache volume %s can never fit: its size is %v, and the nodes have %v in all. Lower it; a cache may be smaller than its files", v.Name, &v.Size, rounded(total))}
		}
	}
	onEmptyNodes, err := compile(p.w.Spec, capacities)
	if err == nil {
		err = errors.Join(onEmptyNodes.graph.Fits(largest), onEmptyNodes.graph.CheckDestinations())
	}
	if err != nil {
		return refusal{error: err}
	}
	return nil
}

// checkJobs has the API server judge each Job, and its pod: a Job whose pod is
// forbidden, as by Pod Security, would be taken and then never start.
func (p *pass) checkJobs(ctx context.Context) error {
	for i, j := range p.w.Spec.Jobs {
		task := pipeline.Task{Index: i}
		for volume, v := range p.w.Spec.Volumes {
			if _, mounted := j.Mounts[v.Name]; mounted {
				task.Mounts = append(task.Mounts, pipeline.Mount{Volume: volume})
			}
		}
		if err := p.dryRun(ctx, "job "+j.Name, p.job(task)); err != nil {
			return err
		}
	}
	for i, e := range p.w.Spec.Extract {
		volume := slices.IndexFunc(p.w.Spec.Volumes, func(v api.WorkflowVolume) bool { return v.Name == e.Volume })
		task := pipeline.Task{Index: i, Extract: true, Mounts: []pipeline.Mount{{Volume: volume}}}
		if err := p.dryRun(ctx, "the extraction of "+e.File, p.extraction(task, "")); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) dryRun(ctx context.Context, what string, job *batchv1.Job) error {
	template := job.Spec.Template.DeepCopy()
	pod := &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec}
	pod.Namespace, pod.Name = job.Namespace, job.Name
	for _, object := range []client.Object{job, pod} {
		switch err := p.Create(ctx, object, client.DryRunAll); {
		case apierrors.IsInvalid(err):
			return refusal{error: fmt.Errorf("%s is refused: %w", what, err)}
		case apierrors.IsForbidden(err) && strings.Contains(err.Error(), "exceeded quota"):
			// Only the words tell this from other refusals. The Job will wait its turn.
		case apierrors.IsForbidden(err), apierrors.IsBadRequest(err):
			return p.unsettled(fmt.Errorf("%s is refused: %w", what, err))
		case err != nil:
			return err
		}
	}
	return nil
}
