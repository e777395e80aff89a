package placement

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/accounting"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/controllers/placement/hydration"
	"github.com/sluice-storage/sluice/controllers/placement/report"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/volume"
)

// writeStatus writes the controller's part of p's status, and returns how soon to look again.
func (r *reconciler) writeStatus(ctx context.Context, p *api.VolumePlacement, v verdict) (time.Duration, error) {
	before := p.Status.DeepCopy()
	volume.Form(p)
	p.Status.Joining = volume.Joiners(p)
	if err := r.skipEarlierRestores(ctx, p); err != nil {
		return 0, err
	}
	hydration.Note(p, v.Source)
	replicas, err := inventory.Replicas(ctx, r, p)
	if err != nil {
		return 0, err
	}
	r.noteOutages(p, replicas)
	r.noteAbsentAgents(p)
	accounting.Update(p, time.Now())
	// Otherwise a later replica on the same backend would inherit the entry.
	p.Status.Unreachable = slices.DeleteFunc(p.Status.Unreachable, func(u api.Unreachable) bool { return !volume.HasReplica(p, u.Backend) })
	report.SetConditions(p, replicas, v.Findings)

	if !equality.Semantic.DeepEqual(before, &p.Status) {
		if err := r.Status().Update(ctx, p); err != nil {
			return 0, err
		}
	}
	return kube.Sooner(v.again, r.nextDeadline(p, replicas)), nil
}

// nextDeadline is how soon something falls due though no object changes, or zero.
func (r *reconciler) nextDeadline(p *api.VolumePlacement, replicas volume.Replicas) (soonest time.Duration) {
	if needsMaintainer(replicas) || volume.LacksMember(p) {
		soonest = kube.Sooner(soonest, 2*liveness.AbsentAfter)
	}
	if len(p.Status.Requests) > 0 {
		soonest = kube.Sooner(soonest, r.agents.GoneAfter()/4)
	}
	for _, outage := range p.Status.Outages {
		// An outage that is overdue already is looked at again now and then, in
		// case it fell due while this reconcile ran.
		left := time.Until(outage.Since.Add(r.timeouts.For(p, *replicas.On(outage.Backend))))
		if left <= 0 {
			left = max(-left, time.Second)
		}
		soonest = kube.Sooner(soonest, left)
	}
	return soonest
}

func (r *reconciler) noteOutages(p *api.VolumePlacement, replicas volume.Replicas) {
	var outages []api.Outage
	for _, each := range replicas {
		outage := volume.Outage(p, each.Backend)
		// A copy to a full disk fails anew after each start, so a start does not end its outage.
		restarted := outage != nil && volume.IsMoveTarget(p, each.Backend) && !each.InSync() && time.Since(outage.Since.Time) < 2*r.timeouts.MoveTarget
		if !each.Down() && !restarted || each.Phase.Leaving() || volume.Deleting(p) {
			continue
		}
		if outage == nil {
			outage = &api.Outage{Backend: each.Backend, Since: metav1.Now()}
		}
		outages = append(outages, *outage)
	}
	p.Status.Outages = outages
}
