package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const (
	// mostObstacles is how many a backend's status names.
	mostObstacles = 20
	// lookAhead is for how many replicas a drain finds a place while it can start no move.
	lookAhead = 100
)

// drain orders the next moves off b, and writes its progress into b.
func (r *moveReconciler) drain(ctx context.Context, b *api.StorageBackend, moves traffic) (time.Duration, error) {
	all, err := r.placements(ctx, placementsByBackend, b.Name)
	if err != nil {
		return 0, err
	}
	slices.SortFunc(all, func(a, b *api.VolumePlacement) int { return cmp.Compare(a.Name, b.Name) })
	var backends survey
	if len(all) > 0 {
		if backends, err = r.survey(ctx); err != nil {
			return 0, err
		}
	}
	// The ledger shows a replica before its placement does, and a draining one takes no more.
	progress := api.Drain{Remaining: int32(max(len(all), len(b.Status.Reservations)))}
	for i, p := range all {
		if i >= lookAhead && p.Spec.Move == nil && !r.hasSlot(moves, b.Name) {
			continue
		}
		step, err := r.wayOut(ctx, p, b.Name, backends, moves)
		if err != nil {
			return 0, err
		}
		if step.order != nil && r.hasSlot(moves, endsOf(step.order)...) {
			if err := r.order(ctx, p.DeepCopy(), step.order, moves); err != nil {
				return 0, err
			}
			step.moving = true
		}
		step.addTo(&progress, p)
	}
	progress.Total = progress.Remaining
	if was := b.Status.Drain; was != nil {
		progress.Total = max(was.Total, progress.Total)
	}
	b.Status.Drain = &progress
	kube.SetConditions(&b.Status.Conditions, b.Generation, drained(progress))
	if progress.Remaining == 0 {
		return 0, nil
	}
	return lookAgain, nil
}

// A drainStep is how one replica stands in a drain. The zero one waits for its turn.
type drainStep struct {
	moving bool
	// order is the move to start, and obstacle why there can be none.
	order    *api.Move
	obstacle string
}

func (s drainStep) addTo(progress *api.Drain, p *api.VolumePlacement) {
	if s.moving {
		progress.Moving++
	}
	if s.obstacle == "" {
		return
	}
	if progress.Blocked++; len(progress.Obstacles) < mostObstacles {
		obstacle := api.Obstacle{Volume: p.Name, Message: s.obstacle}
		if p.Spec.Claim != nil {
			obstacle.Claim = claimKey(p).String()
		}
		progress.Obstacles = append(progress.Obstacles, obstacle)
	}
}

func drained(d api.Drain) metav1.Condition {
	if d.Remaining == 0 {
		return kube.Condition(api.ConditionDrained, true, api.ReasonDrained, "the backend holds no replica")
	}
	reason, message := api.ReasonDraining, fmt.Sprintf("%d of %d replicas remain, and %d of them are moving", d.Remaining, d.Total, d.Moving)
	if d.Blocked > 0 {
		first := d.Obstacles[0]
		message += fmt.Sprintf(". %d cannot move, and status.drain says why. %s: %s", d.Blocked, cmp.Or(first.Claim, first.Volume), first.Message)
		if d.Moving == 0 {
			reason = api.ReasonDrainBlocked
		}
	}
	return kube.Condition(api.ConditionDrained, false, reason, message)
}

// wayOut says what is next for p's replica on a draining backend.
func (r *moveReconciler) wayOut(ctx context.Context, p *api.VolumePlacement, backend string, backends survey, moves traffic) (drainStep, error) {
	replicas, err := r.observe(ctx, p)
	if err != nil {
		return drainStep{}, err
	}
	source := replicas[slices.IndexFunc(replicas, func(each replica) bool { return each.Backend == backend })]
	if obstacle := obstacleTo(p, replicas, source); obstacle != "" {
		return drainStep{obstacle: obstacle}, nil
	}
	move := cmp.Or(moves[p.Name], p.Spec.Move)
	switch {
	case kube.Deleting(p), source.leaving(), move != nil && move.From == backend:
		return drainStep{moving: true}, nil
	case move != nil:
		return drainStep{}, nil
	}
	if refusal := checkLocations(p, 1); refusal != nil {
		return drainStep{obstacle: refusal.Message}, nil
	}
	return r.relieve(ctx, p, replicas, source, backends)
}

// obstacleTo says what keeps a replica where it is, wherever there may be room.
func obstacleTo(p *api.VolumePlacement, replicas []replica, source replica) string {
	ailing := those(replicas, func(each replica) bool { return each.planned() && each.Backend != source.Backend && !each.inSync() })
	switch {
	case kube.Deleting(p) && !p.Spec.Erase:
		return "its VolumePlacement has been deleted, and the data is kept while a " + keptBy(p) + " names it. Delete that to erase the data."
	case unwanted(p, source.ReplicaLocation) && (source.state == api.ReplicaFaulty || source.backend == nil || readiness(source.backend) != api.ReasonAvailable):
		return fmt.Sprintf("it is no longer needed, but its image is not removed, as %s %s. Mend that, or delete the Node if it is gone for good.", source.Backend, source.why)
	case kube.Deleting(p):
		return ""
	case p.RecordMissing():
		return "its VolumePlacement was restored without its status, which says who has the data. Restore the status too."
	case p.Status.InDoubt:
		return inDoubtWords
	case len(p.Status.InSync) == 0:
		return "the volume is still being made."
	case !slices.ContainsFunc(replicas, replica.inSync):
		return fmt.Sprintf("no in-sync replica is at hand to copy from: %s %s. It moves once one is back.", source.Backend, source.why)
	case source.Retiring:
		return ""
	case len(ailing) > 0:
		return fmt.Sprintf("it stays until the volume's other replicas are in sync: %s %s.", ailing[0].Backend, ailing[0].why)
	case source.Superseded && readersOn(p.Spec.Grants, source.Backend) > 0:
		return "no other replica has room for the floors of its readers. Stop one, or make room."
	}
	return ""
}

// relieve finds the backends that take over from source. A volume that can do
// without it makes no copy, unless its readers would be the better for one.
func (r *moveReconciler) relieve(ctx context.Context, p *api.VolumePlacement, replicas []replica, source replica, backends survey) (drainStep, error) {
	others := those(replicas, func(each replica) bool { return each.settled() && each.Backend != source.Backend })
	set, err := r.backendsOf(ctx, p, append(slices.Clone(others), source))
	if err != nil || len(set) == len(others) {
		return drainStep{}, err
	}
	staying, leaving := set[:len(others)], set[len(others)]
	contract, readers := contractOf(p, p.Spec.Contract), readersOn(p.Spec.Grants, source.Backend)
	move := &api.Move{Cause: api.MoveCauseDrain, From: source.Backend, Why: source.Backend + " " + placement.Draining}
	spare := len(staying) >= copiesOf(p) && placement.CanBecome(contract, set, staying)
	if spare && readers == 0 {
		return drainStep{order: move}, nil
	}

	destinations, err := backends.destinations(p, contract, r.options.Weights)
	if err != nil {
		return drainStep{obstacle: fmt.Sprintf("%.500v", err)}, nil //nolint:nilerr // It is the tenant's fault, and is reported.
	}
	// The volume's owner would withdraw an order for the node of any replica that stays, in sync or not.
	destinations = slices.DeleteFunc(destinations, func(b placement.Backend) bool {
		return slices.ContainsFunc(replicas, func(each replica) bool {
			return !each.leaving() && each.Backend != source.Backend && each.Node != "" && each.Node == b.Node
		})
	})
	chosen, refusal := placement.Relieve(contract.Carrying(attachesOn(p.Spec.Grants, source.Backend)), staying, leaving, destinations)
	if refusal != nil {
		if fit, err := r.readersFit(ctx, p, replicas, source.Backend, r.options); !spare || !fit || err != nil {
			return drainStep{obstacle: refusal.Message}, err
		}
	}
	for _, b := range chosen {
		move.To = append(move.To, b.Name)
	}
	return drainStep{order: move}, nil
}

// readersFit reports whether p's other replicas have room for the readers of one.
func (c cluster) readersFit(ctx context.Context, p *api.VolumePlacement, replicas []replica, leaving string, options MoveOptions) (bool, error) {
	bidders, err := c.biddersOf(ctx, p, those(replicas, func(each replica) bool { return each.Backend != leaving }), options.Weights)
	a := auction{p: p, options: options, bidders: bidders, grants: slices.Clone(p.Spec.Grants)}
	a.rehouse()
	return readersOn(a.grants, leaving) == 0, err
}
