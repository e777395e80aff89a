package engine

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Phase is the state of an engine.
type Phase string

const (
	// Waiting means that some or all I/O waits for members.
	Waiting Phase = "Waiting"
	// Serving means that I/O goes through.
	Serving Phase = "Serving"
	// Deposed means that a later epoch exists, or for a reader a later write epoch. All I/O fails, for good.
	Deposed Phase = "Deposed"
	// Failed means that the data is gone, or that the engine broke down. All I/O fails, for good.
	Failed Phase = "Failed"
)

// Totals count what has been answered.
type Totals struct{ Reads, Writes, Flushes, ReadBytes, WrittenBytes int64 }

// Status is a snapshot of an engine.
type Status struct {
	Phase Phase
	// Reason explains any phase but Serving.
	Reason string
	// Replicas has an entry for each replica that is not both retiring and out of the set.
	Replicas []ReplicaStatus
	// Repairing is set while there is an extent to repair, or a change of the set to record.
	Repairing bool
	// Scrubbing is set while a scrub runs, and ScrubOffset is how far it has come.
	// After a whole pass ScrubOffset is the volume's size.
	Scrubbing   bool
	ScrubOffset int64
	// RepairedBlocks counts the damaged blocks that were mended, and LostBlocks those of which no replica has a good copy.
	RepairedBlocks int64
	LostBlocks     int64
	// Pending counts the changes that are not yet durable on every member.
	Pending int
	// Equal is set while the members are known to differ by no more than those changes.
	Equal bool
	// Known is what the engine knows to have been recorded. Its Used is also set on any member's word.
	Known lineage.State
	// Heard is set if the record is in doubt, and every member has since shown that it knows no more than the engine.
	Heard bool
	// Later is the replica that ended the engine by knowing more, if one did.
	Later *lineage.Replica
	// Finished is the answer to Finish.
	Finished      bool
	SnapshotPoint SnapshotPointStatus
	Floor         FloorStatus
	Latency       LatencyStatus
	// OutOfContract is the time for which the floor or the latency target has been missed.
	OutOfContract time.Duration
	// NoSpaceOn is the last member's backend, for a while after it has had no room for a write.
	NoSpaceOn string
	Totals
	Latencies Latencies
}

// Ended reports whether the engine will never serve again.
func (s Status) Ended() bool { return s.Phase == Deposed || s.Phase == Failed }

// Sealable reports whether every replica that is or may be in the set holds the
// volume's contents, durably. It stays true until the next write.
func (s Status) Sealable() bool {
	return s.Equal && s.Pending == 0 && !s.Ended()
}

// ReplicaStatus is the engine's view of one replica.
type ReplicaStatus struct {
	Backend   string
	InSync    bool
	Connected bool
	// Missing is set if its last word was that its image is gone or unusable.
	Missing bool
	// Reason says why it is not connected. It is empty during the first attempt.
	Reason string
	// BytesToCheck remain to be compared before it is in sync, and CopiedBytes are what repair has sent to it.
	BytesToCheck int64
	CopiedBytes  int64
	// Reads and Writes count the requests sent to it, those of hedges, probes and repair too.
	// For a bucket the host replaces them by its HTTP requests, with retries: GETs, and PUTs and listings.
	Reads, Writes int64
	// BadReads counts a reader's reads that have met damage there. It takes a scrub to repair that.
	BadReads int64
	// StoredBytes is for the host to set: what it takes up in a bucket, garbage included.
	StoredBytes int64
}

// Status describes the engine.
func (e *Engine) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := &e.repair
	s := Status{
		Repairing: !r.suspect.empty() || !r.sick.empty() || e.set.unsettled || e.reminding(),
		Known:     e.known(), Heard: e.memory.inDoubt && e.opened && e.heardAll(), Later: e.memory.later,
		Scrubbing: r.scrubbing, ScrubOffset: r.scrubOffset, RepairedBlocks: r.repaired, LostBlocks: int64(len(r.lost)),
		Pending: e.pending.entries.Len() + e.inbox.Len(), Equal: e.opened && r.suspect.empty(), Finished: e.regions.finished,
		Floor: e.meter.status, Latency: e.plan.status, OutOfContract: e.outOfContract, Totals: e.totals, Latencies: e.latencies,
	}
	s.Phase, s.Reason = e.phase()
	s.NoSpaceOn = e.pending.noSpace.backendAt(e.host.Now())
	if c := e.point; c != nil {
		s.SnapshotPoint = c.SnapshotPointStatus
		s.SnapshotPoint.Members = slices.Clone(c.Members)
	}
	for _, p := range e.peers {
		reason, absent := p.absence()
		replica := ReplicaStatus{
			Backend: p.Backend, InSync: p.member, Connected: !absent, Missing: p.lost, Reason: reason,
			CopiedBytes: p.copiedBytes, Reads: p.reads, Writes: p.writes, BadReads: p.badReads,
		}
		if l := p.streaming(); l != nil {
			replica.BytesToCheck = l.todo.count * e.geometry.Extent
		}
		s.Repairing = s.Repairing || replica.Connected && !p.member
		s.Replicas = append(s.Replicas, replica)
	}
	return s
}

func (e *Engine) phase() (Phase, string) {
	switch {
	case e.view.Ended != "":
		return e.view.Ended, e.view.Reason
	case e.failure != nil:
		return Failed, e.failure.Error()
	case e.awaitedJoiner() != "":
		return Waiting, "the record has gone back in time, and " + e.awaitedJoiner() + " may have the newest data"
	case e.set.failure != nil && !e.allStreaming():
		return Waiting, "cannot record the in-sync set (" + e.set.failure.Error() + "), so flushes wait for " + e.absences()
	case !slices.ContainsFunc(e.peers, (*peer).serves):
		return Waiting, "waiting for " + e.absences()
	}
	return Serving, ""
}

func (p *peer) serves() bool {
	_, absent := p.absence()
	return !absent && p.readable() != nil
}
