package dataplane

import (
	"context"
	"errors"
	"log/slog"

	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Config sets up a Node.
type Config struct {
	// Name is the node's name. Replicas on it are reached without the network.
	Name string
	// Listen is the host and port at which replicas are served.
	Listen string
	// Identity and CertDir are the Own and the Shared of wire.Credentials. One of them is enough.
	Identity func() *wire.Identity
	CertDir  string
	// Admit, if set, says which other nodes are served each replica.
	Admit wire.Admit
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
	// MemoryLimit, if set, returns the bytes that the process may take, or zero. It is asked every second.
	// The Node keeps its I/O within that, and sets the Go runtime's limit.
	MemoryLimit func() (int64, error)
	// Extend, if set, starts the Node's extension, before the port is served.
	Extend func(Loan) Extension
	Log    *slog.Logger
}

// Record is the cluster's record of who has each volume's data.
type Record interface {
	// SetMembers records a volume's in-sync set by compare-and-swap, as lineage.Accept
	// allows, and returns the lineage that the record then has. It must never add a replica that
	// is retiring or is not the volume's. After any error but lineage.ErrDeposed the change may still commit.
	SetMembers(ctx context.Context, volume string, proposal lineage.Proposal) (lineage.Lineage, error)
}

var (
	// ErrNotAttached means that the volume has no engine on this node.
	ErrNotAttached = errors.New("the volume is not attached on this node")
	// ErrNotSealed means that the members are not known to be flushed and equal
	// as the last writer left them, so the volume cannot have readers.
	ErrNotSealed = errors.New("the volume's last attach for writing is not sealed")
)

// Volume describes one attach.
type Volume struct {
	Name string
	// Size is a whole number of MiB.
	Size int64
	// Epoch was raised for this attach, and Attach is its random ID.
	Epoch  uint64
	Attach string
	// Members and Lineage are the record's, as they stood when the epoch was raised.
	Members []lineage.Member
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
	Members                 []lineage.Member
	// Preferred is the backend to read while it answers. Without one, the quickest is read.
	Preferred string
	// Settings say where the members are. Other replicas are passed over.
	Settings Settings
}
