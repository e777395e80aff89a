package attach

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// report writes what an engine knows to the placement, if the cached one lacks it.
func (a *Attacher) report(ctx context.Context, v *volume, cached *api.VolumePlacement, status dataplane.Status) error {
	describe := func(p *api.VolumePlacement) error {
		p.Status.NoSpaceOn = status.NoSpaceOn
		setDataIntact(p, status, v.scrub.clean)
		a.judgeHolder(p, status, v.holder.stall)
		setUnreachable(p, status)
		endDoubt(p, status)
		return nil
	}
	draft := cached.DeepCopy()
	if err := describe(draft); err != nil || equality.Semantic.DeepEqual(draft.Status, cached.Status) {
		return err
	}
	_, err := a.Record.UpdateAt(ctx, v.name, status.Epoch, describe)
	return err
}

func setDataIntact(p *api.VolumePlacement, status dataplane.Status, scrubbedClean bool) {
	was := meta.FindStatusCondition(p.Status.Conditions, api.ConditionDataIntact)
	condition := metav1.Condition{Type: api.ConditionDataIntact, Status: metav1.ConditionFalse}
	switch {
	case status.LostBlocks > 0:
		condition.Reason, condition.Message = api.ReasonBlocksLost, blocksLost(status.LostBlocks)
	case was != nil && was.Reason == api.ReasonBlocksLost && !scrubbedClean:
		// A new engine knows nothing of lost blocks until it comes to them.
		return
	case status.Phase == engine.Failed:
		condition.Reason, condition.Message = api.ReasonDataLost, "The device fails all I/O: "+status.Reason
	case status.Phase == engine.Serving:
		condition.Status, condition.Reason, condition.Message = metav1.ConditionTrue, api.ReasonIntact, "No acknowledged data is known to be lost."
	default:
		return
	}
	meta.SetStatusCondition(&p.Status.Conditions, condition)
}

func blocksLost(n int64) string {
	return fmt.Sprintf("No replica has a good copy of %d blocks of 4 KiB. Reading them fails until they are written again; restore what they held from a backup.", n)
}

// setUnreachable keeps a replica's first reason, so that a changing one causes no writes.
func setUnreachable(p *api.VolumePlacement, status dataplane.Status) {
	if ended(status) {
		return
	}
	var unreachable []api.Unreachable
	for _, replica := range status.Replicas {
		entry, listed := record.Unreachable(p, replica.Backend)
		switch {
		// A newcomer's image is yet to be made. If that fails, its own agent says so.
		case replica.Connected, replica.Missing && !replica.InSync:
		case listed:
			unreachable = append(unreachable, entry)
		case replica.Reason != "":
			unreachable = append(unreachable, api.Unreachable{Backend: replica.Backend, Reason: replica.Reason})
		}
	}
	p.Status.Unreachable = unreachable
}

// story is what a volume's owner has been told of one engine.
type story struct {
	told  dataplane.Status
	stall stallState
}

// announce emits an event for each change since the last status that it was given.
func (a *Attacher) announce(volume string, s *story, now dataplane.Status) {
	was := s.told
	s.told = now
	if was.Epoch != now.Epoch {
		// The engine was resumed, and the last process has told of its past.
		was = dataplane.Status{Status: engine.Status{Phase: engine.Serving, Replicas: now.Replicas}}
	}
	warn := func(reason, format string, args ...any) { a.Events.Warn(volume, reason, fmt.Sprintf(format, args...)) }

	switch {
	case now.Phase == was.Phase:
	case now.Phase == engine.Failed:
		warn("DeviceFailed", "The engine on node %s fails all I/O: %s.", a.Record.Node, now.Reason)
	case now.Maintenance:
	case now.Phase == engine.Deposed && now.ReadOnly:
		warn("Deposed", "A writer has taken the volume from the readers on node %s, whose device fails all I/O.", a.Record.Node)
	case now.Phase == engine.Deposed:
		warn("Deposed", "The volume has been attached elsewhere, so its device on node %s fails all I/O.", a.Record.Node)
	}
	if repaired := now.RepairedBlocks - was.RepairedBlocks; repaired > 0 {
		warn("DamageRepaired", "Repaired %d damaged blocks of 4 KiB from a good replica. Check the backends' disks.", repaired)
	}
	if now.LostBlocks > was.LostBlocks {
		warn(api.ReasonBlocksLost, "%s", blocksLost(now.LostBlocks))
	}
	for _, replica := range now.Replicas {
		told := func(r engine.ReplicaStatus) bool { return r.Backend == replica.Backend && r.BadReads > 0 }
		if replica.BadReads > 0 && !slices.ContainsFunc(was.Replicas, told) {
			warn("DamageFound", "A reader on node %s has met a damaged block on backend %s. The next scrub repairs it. Check the disk.", a.Record.Node, replica.Backend)
		}
	}
	if ended(now) {
		return
	}
	// A reader only hears of the changes that the epoch's holder makes, and tells of.
	if !now.ReadOnly {
		a.announceMembers(volume, was, now)
	}
	a.announceContract(volume, was, now)
}

// longStall is more than the time that an engine takes to drop a silent member.
const longStall = 10 * time.Second

// stallState is an engine's present spell of Waiting.
type stallState struct {
	since time.Time
	told  bool
}

// announceStall tells why a pod's I/O has hung, and returns when to look again, if at all.
func (a *Attacher) announceStall(volume string, s *story, status dataplane.Status) time.Duration {
	waited := a.Now().Sub(s.stall.since)
	switch {
	case status.Phase != engine.Waiting || status.Maintenance:
		if s.stall.told && status.Phase == engine.Serving {
			a.Events.Note(volume, "IOResumed", fmt.Sprintf("I/O on node %s goes on, after %v.", a.Record.Node, waited.Round(time.Second)))
		}
		s.stall = stallState{}
		return 0
	case s.stall.since.IsZero():
		s.stall.since = a.Now()
	case !s.stall.told && waited >= longStall:
		s.stall.told = true
		a.Events.Warn(volume, api.ReasonIOWaiting, a.heldUp(status))
	}
	return workPoll
}

func (a *Attacher) announceMembers(volume string, was, now dataplane.Status) {
	for _, replica := range now.Replicas {
		member := slices.ContainsFunc(was.Replicas, func(r engine.ReplicaStatus) bool { return r.Backend == replica.Backend && r.InSync })
		switch {
		case member && !replica.InSync:
			a.Events.Warn(volume, "ReplicaOutOfSync", fmt.Sprintf("The replica on backend %s has left the in-sync set: %s.",
				replica.Backend, cmp.Or(replica.Reason, "it has missed writes")))
		case !member && replica.InSync:
			a.Events.Note(volume, "ReplicaInSync", fmt.Sprintf("The replica on backend %s is in sync. This engine has copied %s to it.",
				replica.Backend, resource.NewQuantity(replica.CopiedBytes, resource.BinarySI)))
		}
	}
}
