package placement

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/controllers/placement/booking"
	"github.com/sluice-storage/sluice/internal/kube"
	policy "github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	// mostFailures is how many failed copies a volume remembers.
	mostFailures = 8
	// A destination that has failed a volume is passed over for backOff times its timeout.
	backOff = 10
)

// A mover carries out the moves that are ordered, and drops the extra replicas that they leave.
type mover struct {
	client.Reader
	room     *booking.Reserver
	timeouts volume.Timeouts
}

// carryOut takes the next step of p's move. The copies are extra replicas until
// they are all in sync, so a move can be given up at any time before that.
func (r *mover) carryOut(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, v *verdict) error {
	move := p.Spec.Move
	copies := replicas.Where(func(each volume.Replica) bool { return slices.Contains(move.To, each.Backend) })
	if why := r.whyAbandon(p, replicas, copies); why != "" {
		abandon(p, copies, why, v)
		return nil
	}
	switch {
	case len(copies) == 0 && len(move.To) > 0:
		return r.begin(ctx, p, replicas, v)
	case len(copies.Where(volume.Replica.InSync)) < len(copies):
		return nil
	case move.KeepSource:
		v.note("MoveFinished", "the new replica on %s is in sync and takes readers, because %s", strings.Join(move.To, " and "), move.Why)
	case len(replicas.Without(move.From).Lagging()) > 0:
		return nil
	default:
		if obstacle, err := r.leaveSource(ctx, p, replicas, v); err != nil {
			return err
		} else if obstacle != "" {
			abandon(p, copies, "the volume cannot do without "+move.From+": "+obstacle, v)
			return nil
		}
	}
	p.Spec.Move, p.Spec.History.Failures = nil, inventory.RecentFailures(p)
	return nil
}

// leaveSource gives up the source of a move whose copies are in sync, or says why it cannot.
func (r *mover) leaveSource(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, v *verdict) (obstacle string, err error) {
	move := p.Spec.Move
	if fit, err := auction.ReadersFit(ctx, r, p, replicas, move.From, r.room.Load); !fit || err != nil {
		return "no other replica has room for the floors of its readers", err
	}
	if refusal, err := r.release(ctx, p, replicas, move.From); err != nil {
		return "", err
	} else if refusal != nil {
		return refusal.Message, nil
	}
	if move.Cause == api.MoveCauseLoad {
		// Its rest begins now, however long the copy has taken.
		p.Spec.History.ChangedAt = kube.Stamp(time.Now())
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
func (r *mover) begin(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, v *verdict) error {
	move := p.Spec.Move
	staying, err := inventory.Backends(ctx, r, p, replicas.Where(func(each volume.Replica) bool {
		return !each.Phase.Leaving() && (move.KeepSource || each.Backend != move.From)
	}))
	if err != nil {
		return err
	}
	contract := inventory.Contract(p, p.Spec.Contract)
	var chosen []policy.Backend
	var to []string
	for _, name := range move.To {
		b, err := kube.Find[api.StorageBackend](ctx, r, kube.Named(name))
		if err != nil {
			return err
		}
		if b == nil || !inventory.Selects(p.Spec.Contract, b) {
			continue
		}
		view, err := r.room.View(ctx, p, contract, b)
		if err != nil {
			return err
		}
		if view.Unfit == "" && view.Admits(policy.Booking{}, contract.Booking()) && !policy.SharesNode(slices.Concat(staying, chosen), view.Site) {
			chosen, to = append(chosen, view), append(to, name)
		}
	}
	// Copies that shed load are each of use alone. A drain needs all of its own.
	if len(to) == 0 || move.Cause == api.MoveCauseDrain && len(to) < len(move.To) || inventory.CheckLocations(p, len(to)) != nil {
		p.Spec.Move = nil
		return nil
	}
	move.To = to
	if err := r.room.Reserve(ctx, p, p.Spec.Contract, chosen); err != nil {
		return err
	}
	for _, name := range move.To {
		volume.SetPhase(p, name, volume.Extra)
	}
	if move.KeepSource {
		v.note("MoveStarted", "a replica is added on %s, because %s", strings.Join(move.To, " and "), move.Why)
	} else {
		v.note("MoveStarted", "the replica on %s is copied to %s, because %s", move.From, strings.Join(move.To, " and "), move.Why)
	}
	return nil
}

// whyAbandon says why p's move is to be given up, or is empty. It records a
// destination that has failed.
func (r *mover) whyAbandon(p *api.VolumePlacement, replicas, copies volume.Replicas) string {
	move := p.Spec.Move
	source := replicas.Where(func(each volume.Replica) bool {
		return each.Backend == move.From && !each.Phase.Leaving() && each.StorageBackend != nil
	})
	switch {
	case len(source) == 0:
		return "the replica on " + move.From + " has been given up meanwhile"
	case move.Cause == api.MoveCauseDrain && !source[0].StorageBackend.Spec.Drain:
		return "the drain has been called off"
	}
	for _, each := range copies {
		switch {
		case !each.Extra():
			return "the copy on " + each.Backend + " has taken another replica's place"
		case each.StorageBackend == nil || kube.Deleting(each.StorageBackend):
			return each.Backend + " is being deleted"
		case each.StorageBackend.Spec.Drain:
			return each.Backend + " " + policy.Draining
		case each.NodeStay != policy.Staying:
			return each.Backend + " " + each.Stay().Words()
		case !inventory.Selects(p.Spec.Contract, each.StorageBackend):
			return each.Backend + " no longer matches backendSelector"
		case r.timeouts.Overdue(p, each, time.Now()):
			failures := slices.DeleteFunc(inventory.RecentFailures(p), func(f api.FailedCopy) bool { return f.Backend == each.Backend })
			p.Spec.History.Failures = append(failures[max(len(failures)+1-mostFailures, 0):],
				api.FailedCopy{Backend: each.Backend, Why: each.Why, RetryAt: metav1.NewTime(time.Now().Add(backOff * r.timeouts.MoveTarget))})
			return each.Backend + " " + each.Why
		}
	}
	return ""
}

// abandon ends a move and leaves its source as it is. A copy that has become a
// member goes only once the others are in sync.
func abandon(p *api.VolumePlacement, copies volume.Replicas, why string, v *verdict) {
	for _, each := range copies.Where(volume.Replica.Extra) {
		if volume.IsMember(p, each.Backend) {
			volume.SetPhase(p, each.Backend, volume.Superseded)
		} else {
			volume.SetPhase(p, each.Backend, volume.Retiring)
		}
	}
	if move := p.Spec.Move; len(copies) > 0 {
		v.events = append(v.events, notice{corev1.EventTypeWarning, "MoveAbandoned",
			fmt.Sprintf("the copy from %s to %s is given up: %s", move.From, strings.Join(move.To, " and "), why)})
	}
	p.Spec.Move = nil
}

// release supersedes one replica, if those of the others that are in sync keep
// the contract. Any that it does not need become extra.
func (r *mover) release(ctx context.Context, p *api.VolumePlacement, replicas volume.Replicas, backend string) (*policy.Refusal, error) {
	if replicas.On(backend).Required() {
		others, err := inventory.Backends(ctx, r, p, replicas.Without(backend).Where(volume.Replica.Settled))
		if err != nil {
			return nil, err
		}
		set, refusal := policy.Mend(inventory.Contract(p, p.Spec.Contract), others, nil)
		if refusal != nil {
			return refusal, nil
		}
		for _, b := range others {
			if inventory.Includes(set, b.Name) {
				volume.SetPhase(p, b.Name, volume.Required)
			} else {
				volume.SetPhase(p, b.Name, volume.Extra)
			}
		}
		booking.SetCopies(p, p.Spec.Contract, len(set))
	}
	volume.SetPhase(p, backend, volume.Superseded)
	return nil, nil
}
