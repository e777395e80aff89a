package attach

import (
	"context"
	"errors"
	"time"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/liveness"
)

const (
	// abandoned is how long a dead node keeps a volume that nobody asks for and that
	// needs no repair. It may only be cut off, and its pods could then carry on.
	// Kubernetes evicts them after the same time.
	abandoned = 5 * time.Minute
	// fruitless is how long a maintenance engine may find nothing that it can do.
	fruitless = 20 * time.Second
	// reunion is how long after this agent's start a holder that a restored record has forgotten
	// may take to speak up. A restore restarts every agent, within one renewal and one back-off.
	reunion = 20 * time.Second
	// After a fruitless attach the pause doubles between these.
	firstPause = 10 * time.Second
	lastPause  = 5 * time.Minute
)

var errOvertaken = errors.New("the volume has been attached since")

type maintenanceState struct {
	// worked is when the engine last had something to do.
	worked time.Time
	// pause follows a fruitless attach, and lasts until resume or the next generation.
	pause      time.Duration
	resume     time.Time
	generation int64
}

func (m *maintenanceState) backOff(now time.Time, p *api.VolumePlacement) time.Duration {
	m.pause = min(max(2*m.pause, firstPause), lastPause)
	m.resume, m.generation = now.Add(m.pause), p.Generation
	return m.pause
}

// keepDetached sees to a volume that has no engine on this node.
func (a *Attacher) keepDetached(ctx context.Context, v *volume, p *api.VolumePlacement) (time.Duration, error) {
	holder := p.Status.Holder
	ours := holder != nil && holder.Node == a.Record.Node
	switch {
	// A ReadOnlyMany volume is also staged for readers, and for pods that wait for others.
	case a.Staged(v.name) && (!p.Spec.ReadOnlyMany || ours && holder.Purpose == api.PurposeWorkload):
		return workPoll, nil
	case p.DeletionTimestamp == nil && (ours || maintains(p, a.Record.Node)):
		again, tried, err := a.maintainIfNeeded(ctx, v, p, ours)
		if tried || !ours {
			return again, err
		}
	case !ours:
		return 0, nil
	}
	// This node restarted while it held the epoch. Others would wait for it for
	// ever, and the next engine makes the members equal as well as one now would.
	return 0, a.Record.Release(ctx, v.name)
}

func (a *Attacher) maintainIfNeeded(ctx context.Context, v *volume, p *api.VolumePlacement, ours bool) (again time.Duration, tried bool, err error) {
	if rest := v.maintenance.resume.Sub(a.Now()); rest > 0 && p.Generation == v.maintenance.generation {
		return rest, false, nil
	}
	holder := p.Status.Holder
	// The end of its session brings another call. A record in doubt may have forgotten its holder.
	if (holder != nil && !ours || p.Status.InDoubt) && a.Engines.Connected(v.name) {
		return 0, false, nil
	}
	if rest := a.Started.Add(reunion).Sub(a.Now()); rest > 0 && p.Status.InDoubt {
		return rest, false, nil
	}
	if holder != nil && !ours {
		if a.Nodes.Present(ctx, holder.Node) {
			return quietPoll, false, nil
		}
	}
	present := a.presence(ctx)
	repair := repairNeed(p, present)
	if a.checkDoubt(ctx, p) != nil {
		return workPoll, false, nil
	}
	if holder != nil && !ours {
		verdict, err := a.Nodes.Judge(ctx, holder.Node)
		if err != nil || !verdict.Dead {
			return liveness.Poll, false, err
		}
		if holder.Purpose == api.PurposeWorkload && repair != needNow && verdict.Silent < abandoned {
			return liveness.Poll, false, nil
		}
	}

	untilScrub, scrubbed := a.untilScrub(p)
	slots := &a.repairs
	_, cutAsked := record.OpenCut(p)
	switch {
	case cutAsked:
		// That takes a moment, and must not wait for other volumes' repairs.
		return a.startMaintenance(ctx, v, p)
	case fillable(p):
		slots = &a.fills
	case repair == needNow, holder != nil && !ours:
	case ours || (scrubbed && untilScrub <= 0) || a.Engines.Untold(v.name):
		if !allMembersPresent(p, present) {
			return workPoll, false, nil
		}
		if !ours {
			slots = &a.scrubs
		}
	case repair == needLater:
		return workPoll, false, nil
	default:
		return max(untilScrub, 0), false, nil
	}
	if !slots.take(v.name) {
		return workPoll, false, nil
	}
	return a.startMaintenance(ctx, v, p)
}

func (a *Attacher) startMaintenance(ctx context.Context, v *volume, seen *api.VolumePlacement) (again time.Duration, tried bool, err error) {
	attachCtx, yield := context.WithCancel(ctx)
	defer yield()
	a.mu.Lock()
	v.yield = yield
	taking := v.taking > 0
	a.mu.Unlock()

	p, err := a.Record.Take(attachCtx, v.name, api.PurposeMaintenance, func(p *api.VolumePlacement) error {
		// Any change may have done away with the need. And a pod that came
		// before yield was set would otherwise wait for this attach.
		if p.ResourceVersion != seen.ResourceVersion || taking || !p.Spec.ReadOnlyMany && a.Staged(v.name) {
			return errOvertaken
		}
		return a.checkKeys(p)
	})
	if err != nil {
		a.freeSlots(v.name)
		if errors.Is(err, errOvertaken) || errors.Is(err, record.ErrGone) {
			return busyPoll, true, nil
		}
		return 0, false, err
	}
	if err := a.start(attachCtx, v, p); errors.Is(err, errBroughtForward) {
		return busyPoll, true, nil
	} else if err != nil {
		a.Log.Warn("maintenance did not start", "volume", v.name, "error", err)
		return v.maintenance.backOff(a.Now(), p), true, nil
	}
	v.maintenance.worked = a.Now()
	return busyPoll, true, nil
}

func (a *Attacher) endMaintenanceIfDone(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status, copying bool) (time.Duration, error) {
	serving := status.Phase == engine.Serving
	needed := status.Repairing || repairNeed(p, a.presence(ctx)) == needNow
	_, cutAsked := record.OpenCut(p)
	switch {
	case p.DeletionTimestamp != nil:
	case serving && (status.Repairing || v.scrub.running || copying):
		v.maintenance.worked = a.Now()
		if !needed {
			a.repairs.free(v.name)
		}
		return workPoll, nil
	case serving && !needed && !v.scrub.stalled && !cutAsked && !fillable(p):
		v.maintenance = maintenanceState{}
	case !ended(status) && a.Now().Sub(v.maintenance.worked) < fruitless:
		return time.Second, nil
	default:
		v.maintenance.backOff(a.Now(), p)
	}
	return busyPoll, a.stop(ctx, v)
}

func (a *Attacher) presence(ctx context.Context) func(node string) bool {
	return func(node string) bool { return node == a.Record.Node || a.Nodes.Present(ctx, node) }
}
