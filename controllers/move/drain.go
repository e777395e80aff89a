package move

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	// mostObstacles is how many a backend's status names.
	mostObstacles = 20
	// lookAhead is for how many replicas a drain finds a place while it can start no move.
	lookAhead = 100
)

// drain orders the next moves off b, and writes its progress into b.
func (r *reconciler) drain(ctx context.Context, b *api.StorageBackend, moves traffic) (time.Duration, error) {
	all, err := index.PlacementsByBackend.List(ctx, r, b.Name)
	if err != nil {
		return 0, err
	}
	slices.SortFunc(all, func(a, b api.VolumePlacement) int { return cmp.Compare(a.Name, b.Name) })
	var backends inventory.Survey
	if len(all) > 0 {
		if backends, err = inventory.TakeSurvey(ctx, r); err != nil {
			return 0, err
		}
	}
	// The ledger shows a replica before its placement does, and a draining one takes no more.
	progress := api.Drain{Remaining: int32(max(len(all), len(b.Status.Reservations)))}
	for i := range all {
		p := &all[i]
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
			obstacle.Claim = p.ClaimKey().String()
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
func (r *reconciler) wayOut(ctx context.Context, p *api.VolumePlacement, backend string, backends inventory.Survey, moves traffic) (drainStep, error) {
	replicas, err := inventory.Replicas(ctx, r, p)
	if err != nil {
		return drainStep{}, err
	}
	source := *replicas.On(backend)
	if obstacle := obstacleTo(p, replicas, source); obstacle != "" {
		return drainStep{obstacle: obstacle}, nil
	}
	move := cmp.Or(moves[p.Name], p.Spec.Move)
	switch {
	case volume.Deleting(p), source.Phase.Leaving(), move != nil && move.From == backend:
		return drainStep{moving: true}, nil
	case move != nil:
		return drainStep{}, nil
	}
	if refusal := inventory.CheckLocations(p, 1); refusal != nil {
		return drainStep{obstacle: refusal.Message}, nil
	}
	return r.relieve(ctx, p, replicas, source, backends)
}

// obstacleTo says what keeps a replica where it is, wherever there may be room.
func obstacleTo(p *api.VolumePlacement, replicas volume.Replicas, source volume.Replica) string {
	switch phase, ailing := volume.PhaseOf(p), replicas.Without(source.Backend).Lagging(); {
	case phase == volume.Deleted:
		return "its VolumePlacement has been deleted, and the data is kept while a " + inventory.KeptBy(p) + " names it. Delete that to erase the data."
	case volume.Unwanted(p, source.Location) && (source.State == api.ReplicaFaulty || !source.StorageBackend.Available()):
		return fmt.Sprintf("it is no longer needed, but its image is not removed, as %s %s. Mend that, or delete the Node if it is gone for good.", source.Backend, source.Why)
	case phase == volume.Erasing:
		return ""
	case phase == volume.RecordMissing:
		return "its VolumePlacement was restored without its status, which says who has the data. Restore the status too."
	case p.Status.InDoubt:
		return inventory.InDoubtWords
	case phase == volume.Creating:
		return "the volume is still being made."
	case !replicas.Any(volume.Replica.InSync):
		return fmt.Sprintf("no in-sync replica is at hand to copy from: %s %s. It moves once one is back.", source.Backend, source.Why)
	case source.Phase.GivenUp():
		return ""
	case len(ailing) > 0:
		return fmt.Sprintf("it stays until the volume's other replicas are in sync: %s %s.", ailing[0].Backend, ailing[0].Why)
	case source.Phase == volume.Superseded && volume.ReadersOn(p.Spec.Grants, source.Backend) > 0:
		return "no other replica has room for the floors of its readers. Stop one, or make room."
	}
	return ""
}

// relieve finds the backends that take over from source. A volume that can do
// without it makes no copy, unless its readers would be the better for one.
func (r *reconciler) relieve(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, source volume.Replica, backends inventory.Survey) (drainStep, error) {
	others := replicas.Without(source.Backend).Where(volume.Replica.Settled)
	set, err := inventory.Backends(ctx, r, p, append(slices.Clone(others), source))
	if err != nil || len(set) == len(others) {
		return drainStep{}, err
	}
	staying, leaving := set[:len(others)], set[len(others)]
	contract, readers := inventory.Contract(p, p.Spec.Contract), volume.ReadersOn(p.Spec.Grants, source.Backend)
	move := &api.Move{Cause: api.MoveCauseDrain, From: source.Backend, Why: source.Backend + " " + placement.Draining}
	spare := len(staying) >= volume.Copies(p) && placement.CanBecome(contract, set, staying)
	if spare && readers == 0 {
		return drainStep{order: move}, nil
	}

	destinations, err := backends.Destinations(p, contract, r.options.Weights)
	if err != nil {
		return drainStep{obstacle: fmt.Sprintf("%.500v", err)}, nil //nolint:nilerr // It is the tenant's fault, and is reported.
	}
	// The volume's owner would withdraw an order for the node of any replica that stays, in sync or not.
	kept := replicas.Without(source.Backend).Where(func(each volume.Replica) bool { return !each.Phase.Leaving() })
	destinations = slices.DeleteFunc(destinations, func(b placement.Backend) bool { return kept.OnNode(b.Node) })
	chosen, refusal := placement.Relieve(contract.Carrying(volume.AttachesOn(p.Spec.Grants, source.Backend)), staying, leaving, destinations)
	if refusal != nil {
		if fit, err := auction.ReadersFit(ctx, r, p, replicas, source.Backend, r.options.Config); !spare || !fit || err != nil {
			return drainStep{obstacle: refusal.Message}, err
		}
	}
	for _, b := range chosen {
		move.To = append(move.To, b.Name)
	}
	return drainStep{order: move}, nil
}
