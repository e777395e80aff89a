// Package workflow runs Workflows. Package pipeline makes the decisions, and this
// one turns them into Jobs, QoSVolumes and CachePlacements. It writes only
// Workflows and what it has made for them.
//
// A pass has no memory of the last. It may be cut short anywhere, and may overlap
// with another replica's, because it keeps this order:
//
//  1. List what has been made, from the cache.
//  2. Read the Workflow from the API server. Its record is thus newer than all that
//     was listed, and since no name is used twice, what it does not want is garbage.
//  3. Decide, and write the status by compare-and-swap.
//  4. Make what is wanted and missing, and delete the garbage.
//
// A pass that stalls before step 4 may make a Job that has long since run and been
// deleted. So Jobs are made suspended, and a later pass lets one run only after
// status.active has its UID.
package workflow

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

var errBehind = errors.New("the cache is behind the API server")

// Config sets up the controller.
type Config struct {
	// Image is Sluice's, and AgentPort is where agents serve HTTP. Extraction needs both.
	Image     string
	AgentPort uint16
	// Tick is the pause between looks at nodes and backends, and the unit of all waits.
	Tick time.Duration
}

// How many ticks each wait lasts.
const (
	// giveUpTicks is for a node or a volume that is out of service.
	giveUpTicks = 15
	// settleTicks is for what a Workflow needs, and may have been made just after it.
	settleTicks = 5
	// lagTicks is for a cache's last counts, and for a refusal to be overturned.
	lagTicks = 2
)

type reconciler struct {
	Config
	kube.Cluster
}

// pass is one look at one Workflow.
type pass struct {
	*reconciler
	now  time.Time
	w    *api.Workflow
	made inventory
	// on is unset where Jobs and pods cannot be changed. A Workflow there stands still, and keeps all that it has.
	on bool
	// The rest is known only while the Workflow has not ended.
	plan     *plan
	topology topology
	// placements are those of its scratch volumes, by name. They outlast the QoSVolumes, and hold the space.
	placements map[string]*api.VolumePlacement
}

// past reports whether so many ticks have gone by since some time.
func (p *pass) past(since time.Time, ticks time.Duration) bool {
	return p.now.Sub(since) >= ticks*p.Tick
}

func (r *reconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	done, err := r.reconcile(ctx, req.NamespacedName)
	switch {
	case apierrors.IsConflict(err), errors.Is(err, errBehind):
		return reconcile.Result{RequeueAfter: r.Tick / 10}, nil
	case err != nil || done:
		return reconcile.Result{}, err
	}
	return reconcile.Result{RequeueAfter: r.Tick}, nil
}

func (r *reconciler) reconcile(ctx context.Context, key client.ObjectKey) (done bool, err error) {
	listed, err := r.list(ctx, key)
	if err != nil {
		return false, err
	}
	p := &pass{reconciler: r, now: time.Now(), w: &api.Workflow{}}
	if p.on, err = r.turnedOn(ctx, key.Namespace); err != nil {
		return false, err
	}
	err = r.Live.Get(ctx, key, p.w)
	if client.IgnoreNotFound(err) != nil {
		return false, err
	}
	p.made = listed.of(p.w.UID)
	switch {
	case err != nil:
		return p.sweep(ctx, listed, nil)
	case p.w.DeletionTimestamp != nil:
		// Jobs that cannot be deleted hold their volumes, until the garbage collector finds the Workflow gone.
		if done, err = p.sweep(ctx, listed, nil); !done && p.on || err != nil {
			return false, err
		}
		return true, client.IgnoreNotFound(kube.RemoveFinalizer(ctx, p, p.w))
	case ended(p.w):
		return p.sweep(ctx, listed, p.keptByStatus())
	}
	return false, p.advance(ctx, listed)
}

// advance takes one step of a Workflow that has not ended.
func (p *pass) advance(ctx context.Context, listed inventory) error {
	if err := kube.AddFinalizer(ctx, p, p.w); err != nil {
		return err
	}
	before := p.w.Status.DeepCopy()
	if err := p.prepare(ctx); err != nil {
		refused, ok := errors.AsType[refusal](err)
		if !ok {
			return err
		}
		p.reportRefusal(refused)
		return p.store(ctx, before)
	}
	run, err := p.plan.graph.Load(p.w.Status.Record)
	if err != nil {
		// It may be a later version's, which would carry on from it.
		p.reportRefusal(refusal{err, true})
		return p.store(ctx, before)
	}
	world, err := p.observe(ctx)
	if err != nil {
		return err
	}
	wanted := run.Step(world)
	p.report(ctx, run, wanted)
	if p.w.Status.Reruns > before.Reruns {
		if err := p.confirmLoss(ctx); err != nil {
			return err
		}
	}
	if err := p.store(ctx, before); err != nil {
		return err
	}
	_, err = p.sweep(ctx, listed, p.kept(wanted))
	return errors.Join(err, p.provide(ctx, wanted))
}

func (p *pass) store(ctx context.Context, before *api.WorkflowStatus) error {
	if equality.Semantic.DeepEqual(before, &p.w.Status) {
		return nil
	}
	if err := p.Status().Update(ctx, p.w); err != nil {
		return err
	}
	p.announce(before)
	return nil
}
