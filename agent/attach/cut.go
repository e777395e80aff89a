package attach

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// syncTimeout bounds the wait for a filesystem's cache before a cut, which is crash-consistent without it.
const syncTimeout = 10 * time.Second

// cutState belongs to one engine, which takes one cut at a time.
type cutState struct {
	// attempt is the one under way. Its size and members are not known yet.
	attempt *api.Cut
	// pause follows an attempt that has failed, and lasts until resume.
	pause  time.Duration
	resume time.Time
}

// keepCutting answers the requests for cuts. It returns when to look again, which is never if there are none.
func (a *Attacher) keepCutting(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status) (time.Duration, error) {
	attempt := v.cut.attempt
	_, asked := record.OpenCut(p)
	switch rest := v.cut.resume.Sub(a.Now()); {
	case ended(status), attempt == nil && !asked:
		return 0, nil
	case attempt == nil && rest > 0:
		return rest, nil
	case attempt == nil:
		return workPoll, a.startCut(ctx, v, status)
	case status.SnapshotPoint.Name != record.CutName(attempt.UID, attempt.ID) || !status.SnapshotPoint.Done:
		return workPoll, nil
	case len(status.SnapshotPoint.Members) == 0:
		a.Events.Warn(v.name, "CutFailed", "A snapshot or clone of the volume cannot be begun yet: "+status.SnapshotPoint.Reason+".")
		pause := min(max(2*v.cut.pause, time.Second), time.Minute)
		v.cut = cutState{pause: pause, resume: a.Now().Add(pause)}
		return pause, nil
	}
	if err := a.recordCut(ctx, *attempt, status); err != nil {
		return 0, err
	}
	a.Log.Info("took a cut", "volume", v.name, "cut", status.SnapshotPoint.Name, "replicas", len(status.SnapshotPoint.Members))
	v.cut = cutState{}
	return busyPoll, nil
}

// startCut reads the record, as the cache may not show the cut that has just been taken.
func (a *Attacher) startCut(ctx context.Context, v *volume, status dataplane.Status) error {
	// This comes before the read, so that the contents recorded are those of this moment or later.
	began := a.Now()
	p, err := a.Record.Get(ctx, v.name)
	if err != nil {
		return err
	}
	request, asked := record.OpenCut(p)
	if !asked {
		return nil
	}
	if !status.Maintenance {
		syncing, cancel := context.WithTimeout(ctx, syncTimeout)
		defer cancel()
		if err := a.Sync(syncing, v.name); err != nil {
			a.Log.Warn("the cut may lack writes that were never flushed", "volume", v.name, "error", err)
		}
	}
	attempt := &api.Cut{UID: request.UID, ID: strings.ToLower(rand.Text()), Time: metav1.NewTime(began), Contents: p.Status.Contents}
	if err := a.Engines.TakeSnapshotPoint(v.name, record.CutName(attempt.UID, attempt.ID)); err != nil {
		return err
	}
	v.cut.attempt = attempt
	return nil
}

// recordCut needs the epoch, since a deposed engine's cut may lack flushed writes.
func (a *Attacher) recordCut(ctx context.Context, cut api.Cut, status dataplane.Status) error {
	cut.Size = status.SnapshotPoint.Size
	for _, m := range status.SnapshotPoint.Members {
		cut.Members = append(cut.Members, api.Member(m))
	}
	_, err := a.Record.UpdateAt(ctx, status.Volume, status.Epoch, func(p *api.VolumePlacement) error {
		if p.Status.InDoubt && !status.Heard {
			return lineage.ErrInDoubt
		}
		p.Status.Cuts = slices.DeleteFunc(p.Status.Cuts, func(c api.Cut) bool { return !record.CutAsked(p, c.UID) })
		if _, taken := record.Cut(p, cut.UID); !taken && record.CutAsked(p, cut.UID) {
			p.Status.Cuts = append(p.Status.Cuts, cut)
		}
		return nil
	})
	return err
}
