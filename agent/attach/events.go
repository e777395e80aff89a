package attach

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// longStall is more than the time that an engine takes to drop a silent member.
const longStall = 10 * time.Second

// announcer turns the changes in one engine's status into events for the volume's owner.
type announcer struct {
	*localVolume
	told  dataplane.Status
	stall stall
}

// stall is an engine's present spell of Waiting.
type stall struct {
	since time.Time
	told  bool
}

// expect makes no event of what the placement says as an engine starts.
func (a *announcer) expect(p *api.VolumePlacement) {
	a.told = dataplane.Status{Epoch: uint64(p.Status.Epoch), Status: engine.Status{Phase: engine.Serving}}
	for _, member := range p.Status.InSync {
		a.told.Replicas = append(a.told.Replicas, engine.ReplicaStatus{Backend: member.Backend, InSync: true})
	}
}

// announce emits an event for each change since the last status that it was given.
func (a *announcer) announce(now dataplane.Status) {
	was := a.told
	a.told = now
	if was.Epoch != now.Epoch {
		// The engine was resumed, and the last process has told of its past.
		was = dataplane.Status{Status: engine.Status{Phase: engine.Serving, Replicas: now.Replicas}}
	}
	switch {
	case now.Phase == was.Phase:
	case now.Phase == engine.Failed:
		a.warn("DeviceFailed", "The engine on node %s fails all I/O: %s.", a.Record.Node, now.Reason)
	case now.Maintenance:
	case now.Phase == engine.Deposed && now.ReadOnly:
		a.warn("Deposed", "A writer has taken the volume from the readers on node %s, whose device fails all I/O.", a.Record.Node)
	case now.Phase == engine.Deposed:
		a.warn("Deposed", "The volume has been attached elsewhere, so its device on node %s fails all I/O.", a.Record.Node)
	}
	a.announceDamage(was, now)
	if now.Ended() {
		return
	}
	// A reader only hears of the changes that the epoch's holder makes, and tells of.
	if !now.ReadOnly {
		a.announceMembers(was, now)
	}
	a.announceContract(was, now)
}

func (a *announcer) announceDamage(was, now dataplane.Status) {
	if repaired := now.RepairedBlocks - was.RepairedBlocks; repaired > 0 {
		a.warn("DamageRepaired", "Repaired %d damaged blocks of 4 KiB from a good replica. Check the backends' disks.", repaired)
	}
	if now.LostBlocks > was.LostBlocks {
		a.warn(api.ReasonBlocksLost, "%s", blocksLost(now.LostBlocks))
	}
	for _, replica := range now.Replicas {
		told := func(r engine.ReplicaStatus) bool { return r.Backend == replica.Backend && r.BadReads > 0 }
		if replica.BadReads > 0 && !slices.ContainsFunc(was.Replicas, told) {
			a.warn("DamageFound", "A reader on node %s has met a damaged block on backend %s. The next scrub repairs it. Check the disk.", a.Record.Node, replica.Backend)
		}
	}
}

func (a *announcer) announceMembers(was, now dataplane.Status) {
	for _, replica := range now.Replicas {
		member := slices.ContainsFunc(was.Replicas, func(r engine.ReplicaStatus) bool { return r.Backend == replica.Backend && r.InSync })
		switch {
		case member && !replica.InSync:
			a.warn("ReplicaOutOfSync", "The replica on backend %s has left the in-sync set: %s.", replica.Backend, cmp.Or(replica.Reason, "it has missed writes"))
		case !member && replica.InSync:
			a.Events.Note(a.name, "ReplicaInSync", fmt.Sprintf("The replica on backend %s is in sync. This engine has copied %s to it.",
				replica.Backend, resource.NewQuantity(replica.CopiedBytes, resource.BinarySI)))
		}
	}
}

func (a *announcer) announceContract(was, now dataplane.Status) {
	if now.Floor.Breached && (!was.Floor.Breached || was.Floor.Cause != now.Floor.Cause) {
		a.warn("ContractMissed", "%s", shortfall(now.Floor))
	}
	if now.Latency.Missed && !was.Latency.Missed {
		a.warn("ContractMissed", "%s", lateness(now.Latency))
	}
	if missed(was) && !missed(now) {
		a.Events.Note(a.name, api.ConditionContractMet, "The volume is no longer out of contract.")
	}
}

// announceDevice is announce for an engine that pods use, and also tells why their I/O
// has hung. It needs no API server, and returns when to look again, if at all.
func (a *announcer) announceDevice(status dataplane.Status) time.Duration {
	a.announce(status)
	waited := a.Now().Sub(a.stall.since)
	switch {
	case status.Phase != engine.Waiting:
		if a.stall.told && status.Phase == engine.Serving {
			a.Events.Note(a.name, "IOResumed", fmt.Sprintf("I/O on node %s goes on, after %v.", a.Record.Node, waited.Round(time.Second)))
		}
		a.stall = stall{}
		return 0
	case a.stall.since.IsZero():
		a.stall.since = a.Now()
	case !a.stall.told && waited >= longStall:
		a.stall.told = true
		a.warn(api.ReasonIOWaiting, "%s", a.heldUp(status))
	}
	return workPoll
}

func (a *announcer) heldUp(status dataplane.Status) string {
	return fmt.Sprintf("I/O on node %s is held up, and will go on by itself: %.700s.", a.Record.Node, status.Reason)
}
