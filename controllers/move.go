package controllers

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
)

// lookAgain is how often a backend that waits for somewhere to put a replica is looked at.
const lookAgain = 5 * time.Second

// moveReconciler relieves backends that are crowded or draining. It only writes
// orders into placements, which their owners check, reserve for and carry out.
// So no data and no reservation depends on there being one of it: only the bounds
// on how many moves are under way do. It has one worker, and needs no lock.
type moveReconciler struct {
	cluster
	options MoveOptions
	// issued are the placements with orders that the cache may not show yet.
	issued []*api.VolumePlacement
	// surveyed spares crowded backends a look at all the others each.
	surveyed survey
}

func (r *moveReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("move").
		For(&api.StorageBackend{}).
		Watches(&api.VolumePlacement{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) (requests []reconcile.Request) {
			p := o.(*api.VolumePlacement)
			for _, name := range append(awaitsRoom(p), endsOf(p.Spec.Move)...) {
				requests = append(requests, reconcile.Request{NamespacedName: kube.Named(name)})
			}
			return requests
		}))
	return r.WhileLeading(b, 1, r, &api.StorageBackendList{})
}

func (r *moveReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	b, err := kube.Find[api.StorageBackend](ctx, r, req.NamespacedName)
	if err != nil || b == nil {
		return kube.Outcome(0, err)
	}
	moves, err := r.underWay(ctx)
	if err != nil {
		return kube.Outcome(0, err)
	}
	before := b.Status.DeepCopy()
	r.noteLoad(b, moves)
	var again time.Duration
	if b.Spec.Drain {
		again, err = r.drain(ctx, b, moves)
	} else {
		b.Status.Drain = nil
		meta.RemoveStatusCondition(&b.Status.Conditions, api.ConditionDrained)
		again, err = r.shed(ctx, b, moves)
	}
	if err != nil || equality.Semantic.DeepEqual(before, &b.Status) {
		return kube.Outcome(again, err)
	}
	if err := r.Status().Update(ctx, b); err != nil {
		return kube.Outcome(0, err)
	}
	r.Announce(b, before.Conditions, b.Status.Conditions)
	return kube.Outcome(again, nil)
}

// noteLoad keeps in b the times that must outlast this process.
func (r *moveReconciler) noteLoad(b *api.StorageBackend, moves traffic) {
	s := &b.Status.Shedding
	if b.Spec.S3 != nil || !r.options.Crowded(admission.Bidder(b, admission.Room(b, ""))) {
		s.CrowdedSince = nil
	} else if s.CrowdedSince == nil {
		s.CrowdedSince = stamp(time.Now())
	}
	copying := moves.at(b.Name) > 0
	if s.Copying && !copying {
		s.LastCopy = stamp(time.Now())
	}
	s.Copying = copying
}

// traffic is the moves that are under way, by volume.
type traffic map[string]*api.Move

// at counts those of which a backend is the source or a destination.
func (t traffic) at(backend string) int {
	n := 0
	for _, move := range t {
		if slices.Contains(endsOf(move), backend) {
			n++
		}
	}
	return n
}

func endsOf(move *api.Move) []string {
	if move == nil {
		return nil
	}
	return append([]string{move.From}, move.To...)
}

// moving indexes p if it has a move that can make progress. One that waits for
// a replica to return keeps no other from starting.
func moving(p *api.VolumePlacement) []string {
	move := p.Spec.Move
	if move == nil || meta.IsStatusConditionFalse(p.Status.Conditions, api.ConditionReady) {
		return nil
	}
	copying := slices.ContainsFunc(move.To, func(backend string) bool { return !isMember(p, backend) })
	if !copying && slices.ContainsFunc(p.Status.Outages, func(o api.Outage) bool { return !slices.Contains(endsOf(move), o.Backend) }) {
		return nil
	}
	return []string{anyNamespace}
}

func (r *moveReconciler) underWay(ctx context.Context) (traffic, error) {
	// An order that the cache is seen to have is in the list that is made after that.
	var unseen []*api.VolumePlacement
	for _, p := range r.issued {
		var cached api.VolumePlacement
		if err := r.Get(ctx, kube.Named(p.Name), &cached, client.UnsafeDisableDeepCopy); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		if cached.UID == p.UID && cached.Generation < p.Generation {
			unseen = append(unseen, p)
		}
	}
	r.issued = unseen
	listed, err := r.placements(ctx, placementsMoving, anyNamespace)
	moves := traffic{}
	for _, p := range append(listed, unseen...) {
		moves[p.Name] = p.Spec.Move
	}
	return moves, err
}

// placements returns those under one key of an index. They are the cache's own.
func (c cluster) placements(ctx context.Context, index, key string) ([]*api.VolumePlacement, error) {
	var list api.VolumePlacementList
	err := c.List(ctx, &list, client.MatchingFields{index: key}, client.UnsafeDisableDeepCopy)
	all := make([]*api.VolumePlacement, len(list.Items))
	for i := range list.Items {
		all[i] = &list.Items[i]
	}
	return all, err
}

// hasSlot reports whether one more move between these backends is within the bounds.
func (r *moveReconciler) hasSlot(moves traffic, ends ...string) bool {
	return len(moves) < r.options.AtOnce && !slices.ContainsFunc(ends, func(name string) bool { return moves.at(name) >= r.options.PerBackend })
}

// order writes p, which is the caller's own, with a move.
func (r *moveReconciler) order(ctx context.Context, p *api.VolumePlacement, move *api.Move, moves traffic) error {
	p.Spec.Move = move
	if err := r.Update(ctx, p); err != nil {
		return err
	}
	r.issued, moves[p.Name] = append(r.issued, p), move
	return nil
}
