package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// mostFailures is how many failed copies a volume remembers.
const mostFailures = 8

// carryOut takes the next step of p's move. The copies are extra replicas until
// they are all in sync, so a move can be given up at any time before that.
func (r *placementReconciler) carryOut(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) error {
	if p.Status.InDoubt {
		return nil
	}
	move := p.Spec.Move
	copies := those(replicas, func(each replica) bool { return slices.Contains(move.To, each.Backend) })
	if why := r.hindrance(p, replicas, copies); why != "" {
		abandon(p, copies, why, v)
		return nil
	}
	switch {
	case len(copies) == 0 && len(move.To) > 0:
		return r.begin(ctx, p, replicas, v)
	case count(copies, replica.inSync) < len(copies):
		return nil
	case move.KeepSource:
		v.note("MoveFinished", "the new replica on %s is in sync and takes readers, because %s", strings.Join(move.To, " and "), move.Why)
	case !othersInSync(replicas, move.From):
		return nil
	default:
		if obstacle, err := r.leaveSource(ctx, p, replicas, v); err != nil {
			return err
		} else if obstacle != "" {
			abandon(p, copies, "the volume cannot do without "+move.From+": "+obstacle, v)
			return nil
		}
	}
	p.Spec.Move, p.Spec.History.Failures = nil, recentFailures(p)
	return nil
}

// leaveSource gives up the source of a move whose copies are in sync, or says why it cannot.
func (r *placementReconciler) leaveSource(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) (obstacle string, err error) {
	move := p.Spec.Move
	if fit, err := r.readersFit(ctx, p, replicas, move.From, r.moves); !fit || err != nil {
		return "no other replica has room for the floors of its readers", err
	}
	if refusal, err := r.release(ctx, p, replicas, move.From); err != nil {
		return "", err
	} else if refusal != nil {
		return refusal.Message, nil
	}
	if move.Cause == api.MoveCauseLoad {
		// Its rest begins now, however long the copy has taken.
		p.Spec.History.ChangedAt = stamp(time.Now())
	}
	if len(move.To) == 0 {
		v.note("ReplicaDropped", "the replica on %s is dropped, because %s", move.From, move.Why)
	} else {
		v.note("MoveFinished", "the replica on %s has moved to %s, because %s", move.From, strings.Join(move.To, " and "), move.Why)
	}
	return "", nil
}

// begin reserves the copies. It withdraws an order that has gone stale, and the
// source is then looked at anew.
func (r *placementReconciler) begin(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) error {
	move := p.Spec.Move
	staying, err := r.backendsOf(ctx, p, those(replicas, func(each replica) bool {
		return !each.leaving() && (move.KeepSource || each.Backend != move.From)
	}))
	if err != nil {
		return err
	}
	contract := contractOf(p, p.Spec.Contract)
	var chosen []placement.Backend
	var to []string
	for _, name := range move.To {
		b, err := kube.Find[api.StorageBackend](ctx, r, kube.Named(name))
		if err != nil {
			return err
		}
		if b == nil || !selects(p.Spec.Contract, b) {
			continue
		}
		view, err := r.view(ctx, p, contract, b)
		if err != nil {
			return err
		}
		if view.Unfit == "" && view.Admits(placement.Booking{}, contract.Booking()) && !placement.SharesNode(slices.Concat(staying, chosen), view.Site) {
			chosen, to = append(chosen, view), append(to, name)
		}
	}
	// Copies that shed load are each of use alone. A drain needs all of its own.
	if len(to) == 0 || move.Cause == api.MoveCauseDrain && len(to) < len(move.To) || checkLocations(p, len(to)) != nil {
		p.Spec.Move = nil
		return nil
	}
	move.To = to
	if err := r.reserve(ctx, p, p.Spec.Contract, chosen); err != nil {
		return err
	}
	for _, name := range move.To {
		locationOf(p, name).Extra = true
	}
	if move.KeepSource {
		v.note("MoveStarted", "a replica is added on %s, because %s", strings.Join(move.To, " and "), move.Why)
	} else {
		v.note("MoveStarted", "the replica on %s is copied to %s, because %s", move.From, strings.Join(move.To, " and "), move.Why)
	}
	return nil
}

// hindrance says why p's move is to be given up, or is empty. It records a
// destination that has failed.
func (r *placementReconciler) hindrance(p *api.VolumePlacement, replicas, copies []replica) string {
	move := p.Spec.Move
	source := those(replicas, func(each replica) bool { return each.Backend == move.From && !each.leaving() && each.backend != nil })
	switch {
	case len(source) == 0:
		return "the replica on " + move.From + " has been given up meanwhile"
	case move.Cause == api.MoveCauseDrain && !source[0].backend.Spec.Drain:
		return "the drain has been called off"
	}
	for _, each := range copies {
		switch {
		case !each.spare():
			return "the copy on " + each.Backend + " has taken another replica's place"
		case each.backend == nil || kube.Deleting(each.backend):
			return each.Backend + " is being deleted"
		case each.backend.Spec.Drain:
			return each.Backend + " " + placement.Draining
		case each.mark != placement.Staying:
			return each.Backend + " " + each.stay().Words()
		case !selects(p.Spec.Contract, each.backend):
			return each.Backend + " no longer matches backendSelector"
		case r.overdue(p, each):
			failures := slices.DeleteFunc(recentFailures(p), func(f api.FailedCopy) bool { return f.Backend == each.Backend })
			p.Spec.History.Failures = append(failures[max(len(failures)+1-mostFailures, 0):],
				api.FailedCopy{Backend: each.Backend, Why: each.why, RetryAt: metav1.NewTime(time.Now().Add(r.moves.retryAfter()))})
			return each.Backend + " " + each.why
		}
	}
	return ""
}

func recentFailures(p *api.VolumePlacement) []api.FailedCopy {
	return slices.DeleteFunc(slices.Clone(p.Spec.History.Failures), func(f api.FailedCopy) bool { return time.Now().After(f.RetryAt.Time) })
}

// abandon ends a move and leaves its source as it is. A copy that has become a
// member goes only once the others are in sync.
func abandon(p *api.VolumePlacement, copies []replica, why string, v *verdict) {
	for _, each := range those(copies, replica.spare) {
		if at := locationOf(p, each.Backend); isMember(p, each.Backend) {
			at.Superseded = true
		} else {
			at.Retiring = true
		}
	}
	if move := p.Spec.Move; len(copies) > 0 {
		v.news = append(v.news, notice{corev1.EventTypeWarning, "MoveAbandoned",
			fmt.Sprintf("the copy from %s to %s is given up: %s", move.From, strings.Join(move.To, " and "), why)})
	}
	p.Spec.Move = nil
}

// othersInSync reports whether all of the replicas that keep the contract, but
// for one, are in sync and at hand.
func othersInSync(replicas []replica, but string) bool {
	return !slices.ContainsFunc(replicas, func(each replica) bool { return each.planned() && each.Backend != but && !each.inSync() })
}

// release supersedes one replica, if those of the others that are in sync keep
// the contract. Any that it does not need become extra.
func (r *placementReconciler) release(ctx context.Context, p *api.VolumePlacement, replicas []replica, backend string) (*placement.Refusal, error) {
	if !locationOf(p, backend).Extra {
		others, err := r.backendsOf(ctx, p, those(replicas, func(each replica) bool { return each.settled() && each.Backend != backend }))
		if err != nil {
			return nil, err
		}
		set, refusal := placement.Mend(contractOf(p, p.Spec.Contract), others, nil)
		if refusal != nil {
			return refusal, nil
		}
		for _, b := range others {
			locationOf(p, b.Name).Extra = !includes(set, b.Name)
		}
		setCopies(p, p.Spec.Contract, len(set))
	}
	locationOf(p, backend).Superseded = true
	return nil, nil
}
