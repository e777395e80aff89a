// Package dataplane is one node's I/O: the engines of the volumes attached
// here, their block devices, and the replicas stored here. It knows nothing of
// Kubernetes, and picks up where it left off without being told anything.
package dataplane

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Config sets up a Node.
type Config struct {
	// Name is the node's name. Replicas on it are reached without the network.
	Name string
	// Listen is the host and port at which replicas are served.
	Listen string
	// CertDir holds ca.crt, tls.crt and tls.key, read again for each connection.
	// The certificate is for the DNS name agent.sluice, as client and as server.
	CertDir string
	// StateDir is a host folder that outlives the process. It holds the list of
	// backends, the keeper's socket and the NBD sockets.
	StateDir string
	// Record is where in-sync sets are recorded.
	Record Record
	// Changed is called when a volume's Status, or the health of one of its
	// replicas here, has changed, and when a session that counts for Connected has
	// ended. It must not block or call the Node.
	Changed func(volume string)
	// Removed, if set, is given the last Status of each attach that is detached or
	// replaced, or that fails to start. It must not block or call the Node.
	Removed func(Status)
	Log     *slog.Logger
}

// Record is the cluster's record of who has each volume's data.
type Record interface {
	// SetMembers records a volume's in-sync set by compare-and-swap, as lineage.Accept
	// allows, and returns the lineage that the record then has. It must never add a replica that
	// is retiring or is not the volume's. After any error but ErrDeposed the change may still commit.
	SetMembers(ctx context.Context, volume string, proposal lineage.Proposal) (lineage.Lineage, error)
}

var (
	// ErrDeposed means that another engine has taken the volume.
	ErrDeposed = engine.ErrDeposed
	// ErrNotAttached means that the volume has no engine on this node.
	ErrNotAttached = errors.New("the volume is not attached on this node")
	// ErrNotSealed means that the members are not known to be flushed and equal
	// as the last writer left them, so the volume cannot have readers.
	ErrNotSealed = errors.New("the volume's last attach for writing is not sealed")
	// ErrPathMissing means that a backend's folder is absent, or is not the one
	// that was there before.
	ErrPathMissing = folder.ErrMissing
	// ErrPathReadOnly means that a backend's folder cannot be written.
	ErrPathReadOnly = folder.ErrReadOnly
	// ErrPathInUse means that a backend's folder is another backend's, is inside
	// one, or holds one.
	ErrPathInUse = folder.ErrInUse
)

// Member is a replica in the in-sync set.
type Member = lineage.Member

// Replica says where one of a volume's replicas is.
type Replica struct {
	Backend string
	Node    string
	Address string
	// Bucket is set for a replica in an object store, in place of Node and Address.
	// With no credentials it keeps those that the attach has.
	Bucket *Bucket
	// Rates are a bucket's, to which this node paces its volumes together.
	Rates Rates
	// Retiring takes the replica out of the set, once another member is serving.
	Retiring bool
	// Floor is what is reserved for the volume on the backend.
	Floor Rates
	// ReadCost is the price of a read there, and Latency what is stated of its reads.
	ReadCost float64
	Latency  []LatencyStep
}

// LatencyStep says that a fraction of requests, from 0 to 1, end within a time.
type LatencyStep struct {
	Fraction float64
	Within   time.Duration
}

// LatencyTarget is a promise of latency. A Within of zero means none.
type LatencyTarget struct {
	Fraction float64
	Within   time.Duration
	// ReadShare is the part of requests that are reads. Without it, reads and writes must each keep the promise.
	ReadShare *float64
}

// LatencyStatus says whether a latency target is kept.
type LatencyStatus struct {
	// Missed is set while it clearly is not, and Feasible while some read plan is expected to keep it.
	Missed, Feasible bool
	// Attainment is the part of the last ten seconds' requests that were in time.
	Attainment float64
	// Requests and Late count from the start of this process.
	Requests, Late int64
	// Cause and Backend explain a miss.
	Cause   Cause
	Backend string
}

// Settings are the parts of a volume that may change while it is attached.
type Settings struct {
	Replicas []Replica
	// BytesPerSecond and IOPS are the ceilings. Zero means none.
	BytesPerSecond int64
	IOPS           int64
	// Floor is the volume's, by which delivery is judged.
	Floor Rates
	// Soft floors are served after all firm ones.
	Soft bool
	// Weight is the volume's part of what floors leave over. Zero means 100.
	Weight int64
	// Latency has reads follow the cheapest plan that keeps it.
	Latency LatencyTarget
	// InDoubt says that the record has gone back in time, and waits for Status to have Heard.
	InDoubt bool
	// Used says that the record has the volume as holding a user's data.
	Used bool
}

// Rates are a bandwidth and a number of requests a second. Zero means none.
type Rates struct{ BytesPerSecond, IOPS int64 }

// Volume describes one attach.
type Volume struct {
	Name string
	// Size is a whole number of MiB.
	Size int64
	// Epoch was raised for this attach, and Attach is its random ID.
	Epoch  uint64
	Attach string
	// Members and Lineage are the record's, as they stood when the epoch was raised.
	Members []Member
	Lineage lineage.Lineage
	// Hydrating is set for a copy that is not whole.
	Hydrating bool
	// Maintenance runs an engine with no device. It does not outlive the process.
	Maintenance bool
	// WriteEpoch and SealedEpoch are for maintenance: the record's, as they stood
	// when the epoch was raised. Any other attach makes its Epoch the write epoch.
	WriteEpoch, SealedEpoch uint64
	Settings                Settings
}

// Reader describes an attach for reading, which takes no epoch and changes nothing.
type Reader struct {
	Name string
	Size int64
	// WriteEpoch, SealedEpoch and Members must come from one copy of the record.
	// WriteEpoch is the epoch of the last attach for writing, and SealedEpoch that
	// of the last one for which Seal succeeded.
	WriteEpoch, SealedEpoch uint64
	Members                 []Member
	// Preferred is the backend to read while it answers. Without one, the quickest is read.
	Preferred string
	// Settings say where the members are. Other replicas are passed over.
	Settings Settings
}

// Phase is the state of an engine.
type Phase string

const (
	// Waiting means that I/O waits, since members cannot be reached.
	Waiting Phase = "Waiting"
	// Serving means that I/O goes through.
	Serving Phase = "Serving"
	// Deposed means that a later epoch exists, or for a reader a later write
	// epoch. All I/O fails, for good.
	Deposed Phase = "Deposed"
	// Failed means that no member has the data any more, or that the engine
	// broke down. All I/O fails, for good.
	Failed Phase = "Failed"
)

// Status is a snapshot of one attach.
type Status struct {
	Volume string
	// ID tells this attach from every other, and outlives the process with its device.
	ID          uint64
	Epoch       uint64
	Maintenance bool
	// Known is what the engine knows to have been recorded. Its Used is also set on any member's word.
	Known lineage.State
	// Heard is set if the record is in doubt, and every member has since shown that it knows no more.
	Heard bool
	// Later is the replica that deposed the engine by knowing more, if one did.
	Later *lineage.Replica
	// ReadOnly is set for a reader. Epoch is then the write epoch that it reads.
	ReadOnly bool
	Phase    Phase
	// Reason explains any phase but Serving.
	Reason string
	// Device is the path of the block device. It is empty for maintenance.
	Device string
	// Size is the device's, or for maintenance the engine's.
	Size          int64
	SnapshotPoint SnapshotPointStatus
	Hydration     HydrationStatus
	// Replicas has an entry for each replica that is not both retiring and out of the set.
	Replicas []ReplicaStatus
	// Repairing is set while members are being made equal after a crash, or a
	// reachable replica is catching up.
	Repairing bool
	// Scrubbing is set while a scrub runs, and ScrubOffset is how far it has come.
	// After a whole pass ScrubOffset is the volume's size.
	Scrubbing   bool
	ScrubOffset int64
	// RepairedBlocks counts the damaged 4 KiB blocks that were mended in this
	// process, and LostBlocks those for which no replica has a good copy.
	RepairedBlocks int64
	LostBlocks     int64
	// The counters run from the start of this process.
	Reads, Writes, Flushes, ReadBytes, WrittenBytes int64
	Latencies                                       Latencies
	Floor                                           FloorStatus
	Latency                                         LatencyStatus
	// OutOfContract is the time for which the floor or the latency target has been missed in this process.
	OutOfContract time.Duration
	// NoSpaceOn is the last member's backend, for half a minute after it has had no room for a write.
	NoSpaceOn string
}

// FloorStatus says whether a volume gets its floor while it asks for it.
type FloorStatus struct {
	Breached bool
	// Attainment is the part of what was owed in the last ten seconds that was delivered.
	Attainment float64
	// Cause and Backend explain a breach.
	Cause   Cause
	Backend string
	// Owed is how many seconds of its floor the volume has asked for in this
	// process, and Short how many of those it did not get.
	Owed, Short time.Duration
}

// Latencies are how long a volume's client has waited.
type Latencies = engine.Latencies

// Cause is why a contract is missed.
type Cause = engine.Cause

const (
	// CauseBackendSlow means that a disk does not keep up with its rates.
	CauseBackendSlow = engine.BackendSlow
	// CauseBackendBusy means that requests wait at a backend, or on the way to it.
	CauseBackendBusy = engine.BackendBusy
	// CauseReplicaAway means that I/O waited for a member that could not be reached.
	CauseReplicaAway = engine.ReplicaAway
)

// ReplicaStatus is an engine's view of one replica.
type ReplicaStatus struct {
	Backend   string
	InSync    bool
	Connected bool
	// Reason says why it is not connected. It is empty during the first attempt.
	Reason string
	// BytesToCheck is what remains to be compared before it is in sync.
	BytesToCheck int64
	// CopiedBytes is what repair has sent to it.
	CopiedBytes int64
	// Reads and Writes count the billable requests that this process has sent to it.
	// For a bucket they are HTTP requests, with retries: GETs, and PUTs and listings.
	Reads, Writes int64
	// Missing is set while its backend says that its image is gone or unusable.
	Missing bool
	// BadReads counts a reader's reads that have met damage there. It takes a scrub to repair that.
	BadReads int64
	// StoredBytes is what it takes up in a bucket, garbage included. It is zero
	// for a disk, and until the replica has been opened.
	StoredBytes int64
}

// Backend is a folder that holds replicas.
type Backend struct {
	Name string
	// Path is the folder as this process sees it.
	Path string
	// ID is the one that OpenBackend returned before. If it is empty the folder
	// is claimed. Otherwise the folder must carry it, so that the empty mount
	// point of an absent disk is never taken for the disk.
	ID string
}

// BackendInfo describes an open backend.
type BackendInfo struct {
	ID string
	// TotalBytes and FreeBytes are its filesystem's.
	TotalBytes, FreeBytes int64
}
