package engine

import (
	"log/slog"
	"time"

	"github.com/sluice-storage/sluice/dataplane/budget"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// These decide when the engine acts, never whether data is safe.
const (
	tickInterval = time.Second
	idlePing     = 5 * time.Second
	// replicaTimeout is how long a replica may say nothing, or stay away, while I/O waits for it.
	replicaTimeout = 5 * time.Second
	// idleAwayLimit is longer, as a member that holds nothing up is better kept.
	idleAwayLimit = 30 * time.Second
	// lagLimit is how far a replica may fall behind the best member.
	lagLimit       = 7 * time.Second
	joinerLagLimit = 3 * time.Second
	// standardBacklog lets a replica that writes 5 MiB a second stay within lagLimit, however large the log is.
	standardBacklog = 32 << 20
	// backgroundGrace is how much further it may be with work that no request waits for.
	backgroundGrace = 30 * time.Second
	// reunionGrace lets members that come back together find each other.
	reunionGrace = time.Second
	// confirmationLife is how recently the member that stays must have flushed.
	confirmationLife = 500 * time.Millisecond

	memberRedial    = 100 * time.Millisecond
	maxMemberRedial = 400 * time.Millisecond
	maxJoinerRedial = 2 * time.Second
	// faultRedial keeps a replica that connects and then fails from stalling the volume often.
	faultRedial    = 2 * time.Second
	maxFaultRedial = time.Minute
	proposalRetry  = 500 * time.Millisecond

	// maxLogAge is how long a write stays in the log before the engine flushes by itself.
	maxLogAge = time.Second
	// sealAfter is how long a region goes unwritten before it is sealed. Regions
	// written more often stay Dirty, and their writes never wait for a dirty bit.
	sealAfter = 10 * time.Second

	scrubBytesPerSecond = 32 << 20
)

// Host is the engine's surroundings. Its methods are called with the engine's
// lock held: they must not block for I/O or call the engine themselves.
type Host interface {
	// Now never goes back, and is above zero.
	Now() time.Duration
	// Wake asks for one call of Tick at a time, in place of any asked for before.
	Wake(at time.Duration)
	// Dial connects to a replica. The host adds the names and the write epoch to the hello.
	Dial(to Replica, hello wire.Hello, receiver wire.Receiver) wire.Conn
	// Propose tries to record the in-sync set, and then calls Proposed.
	Propose(lineage.Proposal)
	// Save keeps the view where the pending log is, for the engine's successor.
	Save(View) error
	// Random returns a number that is in practice never repeated.
	Random() uint64
	// Changed says that Status has changed.
	Changed()
}

// Config starts an engine.
type Config struct {
	// Epoch and Attach name the attach. Attach is empty for one that release 0.1 began.
	Epoch    uint64
	Attach   string
	Size     int64
	Geometry geometry.Geometry
	// Backlog bounds the bytes of the changes that a replica has been sent and has
	// not made, and their number to one for each block of that. Zero is the standard.
	Backlog int64
	// Memory, if set, is charged for repair, which then runs no more jobs at a time than it has room for.
	Memory *budget.Account
	// Reader makes an engine that only reads, with no epoch. Its Settings list the
	// members, and its View starts empty.
	Reader bool
	// Sealed says that nothing has been written since the members were last known
	// to be flushed and equal. A bad block is then never put down to a crash.
	Sealed bool
	// Hydrating says that the volume is a copy that is not whole, so what is written is no sign of use.
	Hydrating bool
	// View is the one last saved, or FirstView for a new epoch.
	View     View
	Settings Settings
	Log      *slog.Logger
}

// Settings may change while the engine runs.
type Settings struct {
	Replicas []Replica `json:"replicas"`
	// BytesPerSecond and IOPS are the ceilings. Zero means none.
	BytesPerSecond int64 `json:"bytesPerSecond,omitempty"`
	IOPS           int64 `json:"iops,omitempty"`
	// Floor is what delivery is judged by. The replicas' shares are what keep it.
	Floor scheduler.Rates `json:"floor,omitzero"`
	// Latency, unless its Within is zero, has reads follow the cheapest plan that keeps it.
	Latency readplan.Target `json:"latency,omitzero"`
	// InDoubt says that the record has gone back in time. It lets no member leave until Status has Heard.
	InDoubt bool `json:"inDoubt,omitempty"`
	// Used says that the record has the volume as holding a user's data.
	Used bool `json:"used,omitempty"`
}

// Replica says where a replica is.
type Replica struct {
	Backend string `json:"backend"`
	// Node is empty in the settings that release 0.1 saved.
	Node    string `json:"node,omitempty"`
	Address string `json:"address"`
	// Bucket is set for a replica in an object store, which is read last.
	Bucket bool `json:"bucket,omitempty"`
	// Local replicas are on the engine's node, and are read by preference.
	Local    bool       `json:"local,omitempty"`
	Retiring bool       `json:"retiring,omitempty"`
	Share    wire.Share `json:"share,omitzero"`
	// ReadCost and Latency are what plans start from. Measurements replace the latter.
	ReadCost float64      `json:"readCost,omitempty"`
	Latency  readplan.CDF `json:"latency,omitempty"`
	// ID and Preferred are for a reader: the member's ID, and whether it is the one to read.
	ID        string `json:"id,omitempty"`
	Preferred bool   `json:"preferred,omitempty"`
}

// View is what an engine must know to go on in the same epoch after a restart.
type View struct {
	// Revision is that of the last proposal.
	Revision uint64 `json:"revision"`
	// Members is the set as last known to be recorded.
	Members []lineage.Member `json:"members"`
	// Lineage is what led to it.
	Lineage lineage.Lineage `json:"lineage,omitempty"`
	// Used is set once the record or a member has said that the volume may hold a user's data.
	Used bool `json:"used,omitempty"`
	// Served is set once this attach has opened.
	Served bool `json:"served,omitempty"`
	// Unsettled is set while the outcome of a proposal is unknown, and Proposed
	// lists the replicas that it may have added.
	Unsettled bool             `json:"unsettled,omitempty"`
	Proposed  []lineage.Member `json:"proposed,omitempty"`
	// Reconciled is set once all members have taken the epoch, and while they
	// differ by no more than the pending log.
	Reconciled bool `json:"reconciled,omitempty"`
	// Ended is the phase in which the engine gave up its log, and Reason says why.
	Ended  Phase  `json:"ended,omitempty"`
	Reason string `json:"reason,omitempty"`
}

// FirstView is the view of an engine that has just raised the epoch.
func FirstView(members []lineage.Member, changes lineage.Lineage) View {
	return View{Members: members, Lineage: changes}
}
