package attach

import (
	"context"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// saveScrubEvery bounds the work that an interrupted scrub does twice.
const saveScrubEvery = 20 * time.Second

// scrubState belongs to one engine.
type scrubState struct {
	running bool
	// stalled is set when a pass has stopped short of the end.
	stalled bool
	// whole is set if the pass under way began at offset zero.
	whole bool
	// clean is set once a whole pass has found no block lost.
	clean bool
	// saved is when the progress was last recorded.
	saved time.Time
}

// untilScrub is not above zero if a scrub is due, and scheduled is false if none ever is.
func (a *Attacher) untilScrub(p *api.VolumePlacement) (wait time.Duration, scheduled bool) {
	if a.ScrubInterval == 0 {
		return 0, false
	}
	last, scrub := p.CreationTimestamp.Time, p.Status.Scrub
	if scrub != nil && scrub.Completed != nil {
		last = scrub.Completed.Time
	}
	return last.Add(a.ScrubInterval).Sub(a.Now()), true
}

// keepScrubbing starts a pass that is due, and records how far it has come.
func (a *Attacher) keepScrubbing(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status) (time.Duration, error) {
	if ended(status) {
		return 0, nil
	}
	if v.scrub.running {
		return workPoll, a.followScrub(ctx, v, p, status)
	}
	if wait, scheduled := a.untilScrub(p); !scheduled || wait > 0 {
		a.scrubs.free(v.name)
		return wait, nil
	}
	resting := v.scrub.stalled && a.Now().Sub(v.scrub.saved) < quietPoll
	if resting || status.Phase != engine.Serving || status.Repairing || !a.scrubs.take(v.name) {
		return workPoll, nil
	}
	err := a.startScrub(ctx, v)
	if !v.scrub.running {
		a.scrubs.free(v.name)
	}
	return workPoll, err
}

// startScrub reads the record, as the cache may not show the pass that has just ended.
func (a *Attacher) startScrub(ctx context.Context, v *volume) error {
	p, err := a.Record.Get(ctx, v.name)
	if err != nil {
		return err
	}
	if wait, _ := a.untilScrub(p); wait > 0 {
		return nil
	}
	var from int64
	if scrub := p.Status.Scrub; scrub != nil && scrub.Offset < p.Spec.Size.Value() {
		from = scrub.Offset
	}
	if err := a.Engines.Scrub(v.name, from); err != nil {
		return err
	}
	v.scrub.running, v.scrub.stalled, v.scrub.whole, v.scrub.saved = true, false, from == 0, a.Now()
	return nil
}

func (a *Attacher) followScrub(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status) error {
	now := a.Now()
	if status.Scrubbing && now.Sub(v.scrub.saved) < saveScrubEvery {
		return nil
	}
	finished := !status.Scrubbing && status.ScrubOffset >= p.Spec.Size.Value()
	if _, err := a.Record.UpdateAt(ctx, v.name, status.Epoch, func(p *api.VolumePlacement) error {
		if p.Status.Scrub == nil {
			p.Status.Scrub = &api.Scrub{}
		}
		p.Status.Scrub.Offset = status.ScrubOffset
		if finished {
			p.Status.Scrub = &api.Scrub{Completed: &metav1.Time{Time: now}}
		}
		return nil
	}); err != nil {
		return err
	}
	v.scrub.saved = now
	if !status.Scrubbing {
		v.scrub.running, v.scrub.stalled = false, !finished
		a.scrubs.free(v.name)
	}
	if finished {
		v.scrub.clean = v.scrub.whole && status.LostBlocks == 0
	}
	return nil
}
