package attach

import (
	"context"
	"errors"
	"fmt"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// After etcd is restored, each record is in doubt until an engine has heard from all its members.

var (
	errBroughtForward = &waitError{reason: "WaitingForMembers", subject: "record",
		message: "waiting for the volume's record, which was behind its replicas, to be brought forward"}
	errUnchecked = &waitError{reason: "WaitingForMembers", subject: "check",
		message: "waiting for the volume's record, which has gone back in time, to be checked against its replicas"}
)

// noteRestore returns the cached placement, which may be nil, or a later one.
func (a *Attacher) noteRestore(ctx context.Context, cached *api.VolumePlacement) (*api.VolumePlacement, error) {
	if cached == nil || len(cached.Status.InSync) == 0 || cached.Status.Restores == a.Record.Restores.LastCount() {
		return cached, nil
	}
	p, err := a.Record.Update(ctx, cached.Name, func(p *api.VolumePlacement) error { return a.Record.NoteRestore(ctx, p) })
	if errors.Is(err, record.ErrGone) {
		return nil, nil
	}
	return p, err
}

// outgrown is true until the controller has given a placement the size that its replicas have.
func outgrown(p *api.VolumePlacement) bool { return forward.StateOf(p).Size > p.Spec.Size.Value() }

// awaitedMember names a member that no engine could hear from now, or is empty.
func awaitedMember(p *api.VolumePlacement, present func(node string) bool) string {
	for _, member := range p.Status.InSync {
		replica, placed := record.Replica(p, member.Backend)
		if !placed || !record.Sound(p, member.Backend) || replica.S3 == nil && !present(replica.Node) {
			return member.Backend
		}
	}
	return ""
}

// checkDoubt spares an attach that could only wait. The record itself is what keeps the member in the set.
func (a *Attacher) checkDoubt(ctx context.Context, p *api.VolumePlacement) error {
	if outgrown(p) {
		return errBroughtForward
	}
	if !p.Status.InDoubt {
		return nil
	}
	backend := awaitedMember(p, a.presence(ctx))
	if backend == "" {
		return nil
	}
	return &waitError{reason: "WaitingForMembers", subject: backend, message: fmt.Sprintf(
		"waiting for the replica on backend %s, which may have the newest data, as the volume's record has gone back in time. "+
			"Bring it back. If it is gone for good, run: sluice recover --accept-loss %s", backend, p.Name)}
}

// checkReadable is for a ReadOnlyMany volume. A reader asks only one member, so it waits for an engine that asks all.
func (a *Attacher) checkReadable(ctx context.Context, p *api.VolumePlacement) error {
	if err := a.Record.NoteRestore(ctx, p); err != nil {
		return err
	}
	if err := a.checkDoubt(ctx, p); err != nil || !p.Status.InDoubt || !record.Sealed(p) {
		return err
	}
	return errUnchecked
}

// keepForward brings a placement up to what an engine here knows, and returns it as it then is.
func (a *Attacher) keepForward(ctx context.Context, cached *api.VolumePlacement, status dataplane.Status) (*api.VolumePlacement, error) {
	draft := cached.DeepCopy()
	if a.inform(draft, status) == nil && equality.Semantic.DeepEqual(draft.Status, cached.Status) {
		return cached, nil
	}
	p, err := a.Record.Update(ctx, cached.Name, func(p *api.VolumePlacement) error { return a.inform(p, status) })
	switch {
	case errors.Is(err, lineage.ErrDeposed):
		a.Engines.Depose(cached.Name)
	case !errors.Is(err, record.ErrGone):
		return p, err
	}
	return cached, nil
}

// inform fails if the record has gone another way than the engine.
func (a *Attacher) inform(p *api.VolumePlacement, status dataplane.Status) error {
	recorded, known := forward.StateOf(p), status.Known
	switch {
	case status.Later != nil:
		forward.To(p, *status.Later)
	case ended(status), recorded.Epoch > known.Epoch:
	case recorded.Rivals(known.Epoch, known.Attach), lineage.Compare(recorded.Lineage, known.Lineage) == lineage.Forked:
		return lineage.ErrDeposed
	default:
		if forward.To(p, lineage.Replica{State: known}); p.Status.Holder == nil {
			p.Status.Holder = &api.Holder{Node: a.Record.Node, Purpose: api.PurposeWorkload, Since: metav1.NewTime(a.Now())}
			if status.Maintenance {
				p.Status.Holder.Purpose = api.PurposeMaintenance
			}
		}
	}
	return nil
}

func endDoubt(p *api.VolumePlacement, status dataplane.Status) {
	if status.Heard && !ended(status) && forward.StateOf(p).Holds(status.Epoch, status.Known.Attach) == nil {
		p.Status.InDoubt = false
	}
}

// markUsed comes before the record says that a volume is in use, so that no earlier record can have it formatted or filled.
func (a *Attacher) markUsed(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	if err := a.Engines.MarkUsed(ctx, name); err != nil {
		return fmt.Errorf("telling the replicas of volume %s that it is in use: %w", name, err)
	}
	return nil
}
