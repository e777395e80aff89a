package csi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/blkio"
	"github.com/sluice-storage/sluice/csi/cgroup"
	"github.com/sluice-storage/sluice/csi/csiserver"
	"github.com/sluice-storage/sluice/csi/staged"
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/workloop"
)

// NodeConfig sets up a Node.
type NodeConfig struct {
	// Name is the Kubernetes node's.
	Name string
	// KubeletDir is the kubelet's folder, at the same path here as on the host.
	KubeletDir string
	// StateDir is a host folder for the node service alone.
	StateDir string
	// CgroupDir is where the host's /sys/fs/cgroup is seen.
	CgroupDir string
	Attacher  Attacher
	// PodWanted says whether a pod still exists and is not being deleted.
	PodWanted func(ctx context.Context, namespace, name, uid string) (bool, error)
	// Warn tells a volume's owner of something. It must not block.
	Warn    func(volume, reason, message string)
	Metrics prometheus.Registerer
	Log     *slog.Logger
}

// Attacher gives volumes block devices on this node. The Node makes one call at
// a time for each volume, except for Current.
type Attacher interface {
	// Lookup says what a volume was made as.
	Lookup(ctx context.Context, volume string) (Kind, error)
	// Attach returns the volume's working attachment, and makes one if there is
	// none. If wait is set it waits a while for another node to let go, or for room.
	//
	// access is empty unless the volume is ReadOnlyMany. A reader is given a writable
	// device if the last writer did not seal the volume, and is to Seal it and ask again.
	Attach(ctx context.Context, volume string, access api.Access, wait bool) (Attachment, error)
	// Current returns the working attachment, or says why there is none. It does
	// not need the API server.
	Current(volume string) (Attachment, error)
	// Initialize makes sure that the volume is recorded as in use, and returns its
	// filesystem, which is empty for a raw volume. It calls format first only if the
	// volume is recorded as blank. It fails if the epoch is no longer held.
	Initialize(ctx context.Context, volume string, epoch uint64, format func(api.FSType) error) (api.FSType, error)
	// Grow returns the volume's size once its device here has that size.
	Grow(ctx context.Context, volume string) (size int64, err error)
	// Detach flushes the volume and removes its device, if it has one.
	Detach(ctx context.Context, volume string) error
	// Seal is Detach for a ReadOnlyMany volume's writable device, on which nothing
	// needs recovery. It lets readers have the volume.
	Seal(ctx context.Context, volume string) error
}

// Kind is what never changes about a volume.
type Kind struct {
	ReadOnlyMany bool
	// FSType is empty for a raw volume.
	FSType api.FSType
}

// Attachment is a volume's device on this node.
type Attachment struct {
	// Device is the path of the block device.
	Device string
	// ID is different for each attachment of a volume, and is never zero.
	ID uint64
	// ReadOnly is set for a reader's device. Any other holds Epoch.
	ReadOnly bool
	Epoch    uint64
	// Ceiling is nil while the volume's contract is not known.
	Ceiling *Ceiling
}

// Ceiling is the most that a volume may do. Zero means no limit.
type Ceiling struct{ BytesPerSecond, IOPS int64 }

// Errors from an Attacher that the kubelet is to tell apart.
var (
	// ErrVolumeNotFound means that there is no such volume.
	ErrVolumeNotFound = errors.New("no such volume")
	// ErrMustWait means that the volume cannot be had yet, as when pods on another node have it.
	ErrMustWait = errors.New("the volume cannot be attached yet")
)

// Node is the CSI node service.
type Node struct {
	config   NodeConfig
	volumes  staged.Folder
	cgroups  cgroup.Tree
	ceilings *blkio.Enforcer
	upkeep   *workloop.Loop
	locks    keylock.Locks
	syncs    keylock.Locks
	// calls is held for reading by each call that changes anything.
	calls sync.RWMutex
}

// NewNode returns a Node that knows what was staged before, and must be run.
func NewNode(config NodeConfig) (*Node, error) {
	if err := os.MkdirAll(config.StateDir, 0o700); err != nil {
		return nil, fmt.Errorf("making the folder for staged volumes: %w", err)
	}
	n := &Node{config: config, volumes: staged.Folder(config.StateDir), cgroups: cgroup.Open(config.CgroupDir)}
	names, err := n.volumes.Names()
	if err != nil {
		return nil, fmt.Errorf("listing the staged volumes: %w", err)
	}
	n.ceilings = blkio.NewEnforcer(n.cgroups, config.Log)
	n.upkeep = workloop.New(config.Log.With("loop", "mounts"))
	for _, name := range names {
		n.upkeep.Add(name)
	}
	return n, nil
}

// Run serves the kubelet until ctx ends. It returns once no mkfs, mount or
// unmount is running, so the devices must be served until then.
func (n *Node) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return csiserver.Driver{Name: api.DriverName, Metrics: n.config.Metrics, Log: n.config.Log, Register: func(server *grpc.Server) {
			csi.RegisterIdentityServer(server, identity{})
			csi.RegisterNodeServer(server, nodeService{Node: n})
		}}.ServeKubelet(ctx, n.config.KubeletDir)
	})
	group.Go(func() error { n.ceilings.Run(ctx); return nil })
	group.Go(func() error { n.upkeep.Run(ctx, 8, n.keepUp); return nil })
	err := group.Wait()
	n.calls.Lock()
	defer n.calls.Unlock()
	return err
}

// Changed tells the Node that a volume's attachment or ceiling may have changed.
// It never blocks.
func (n *Node) Changed(volume string) { n.upkeep.Add(volume) }

// Staged says whether the volume is wanted on this node, with or without a working device.
func (n *Node) Staged(volume string) bool {
	v, err := n.volumes.Load(volume)
	return v != nil || err != nil
}
