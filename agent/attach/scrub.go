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

// scrubber checks all of a volume's replicas when that is due, for one holder.
type scrubber struct {
	*localVolume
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
func (n *node) untilScrub(p *api.VolumePlacement) (wait time.Duration, scheduled bool) {
	if n.ScrubInterval == 0 {
		return 0, false
	}
	last, scrub := p.CreationTimestamp.Time, p.Status.Scrub
	if scrub != nil && scrub.Completed != nil {
		last = scrub.Completed.Time
	}
	return last.Add(n.ScrubInterval).Sub(n.Now()), true
}

// reconcile starts a pass that is due, and records how far it has come.
func (s *scrubber) reconcile(ctx context.Context, p *api.VolumePlacement, status dataplane.Status) (time.Duration, error) {
	if status.Ended() {
		return 0, nil
	}
	if s.running {
		return workPoll, s.follow(ctx, p, status)
	}
	if wait, scheduled := s.untilScrub(p); !scheduled || wait > 0 {
		s.scrubs.free(s.name)
		return wait, nil
	}
	resting := s.stalled && s.Now().Sub(s.saved) < quietPoll
	if resting || status.Phase != engine.Serving || status.Repairing || !s.scrubs.take(s.name) {
		return workPoll, nil
	}
	err := s.start(ctx)
	if !s.running {
		s.scrubs.free(s.name)
	}
	return workPoll, err
}

// start reads the record, as the cache may not show the pass that has just ended.
func (s *scrubber) start(ctx context.Context) error {
	p, err := s.Record.Get(ctx, s.name)
	if err != nil {
		return err
	}
	if wait, _ := s.untilScrub(p); wait > 0 {
		return nil
	}
	var from int64
	if scrub := p.Status.Scrub; scrub != nil && scrub.Offset < p.Spec.Size.Value() {
		from = scrub.Offset
	}
	if err := s.Engines.Scrub(s.name, from); err != nil {
		return err
	}
	s.running, s.stalled, s.whole, s.saved = true, false, from == 0, s.Now()
	return nil
}

func (s *scrubber) follow(ctx context.Context, p *api.VolumePlacement, status dataplane.Status) error {
	now := s.Now()
	if status.Scrubbing && now.Sub(s.saved) < saveScrubEvery {
		return nil
	}
	finished := !status.Scrubbing && status.ScrubOffset >= p.Spec.Size.Value()
	if _, err := s.Record.UpdateAt(ctx, s.name, status.Epoch, func(p *api.VolumePlacement) error {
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
	s.saved = now
	if !status.Scrubbing {
		s.running, s.stalled = false, !finished
		s.scrubs.free(s.name)
	}
	if finished {
		s.clean = s.whole && status.LostBlocks == 0
	}
	return nil
}
