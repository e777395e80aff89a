// Package attach owns the life of every engine on this node. It decides when the node takes
// a volume's epoch, tells the data plane what to run, and writes what the engines report to
// the placement. It mounts nothing.
//
// An engine runs in one of three modes, each a type:
//
//	writer       has the epoch, and a device for pods
//	maintenance  has the epoch and no device, for a volume that no pod writes
//	reader       has a read-only device and no epoch, for a ReadOnlyMany volume that is sealed
//
//	          ┌─► maintenance ─┐  gives way to a writer
//	standby ──┤        ▼       ├─► standby
//	          └─►   writer   ──┘
//
// The first two are holders, and share the work of one: a scrubber and a snapshotter.
// Maintenance also has a hydrator. A reader may run beside maintenance, but never beside a writer.
package attach

import (
	"context"
	"log/slog"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/sluice-storage/sluice/agent/record"
	"github.com/sluice-storage/sluice/agent/usage"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

// Engines is the part of the data plane that runs volumes.
type Engines interface {
	Attach(context.Context, dataplane.Volume) (dataplane.Status, error)
	Update(volume string, epoch uint64, s dataplane.Settings) error
	Scrub(volume string, from int64) error
	Grow(ctx context.Context, volume string, size int64) error
	TakeSnapshotPoint(volume, name string) error
	Hydrate(volume string, source dataplane.Source, from int64) error
	Status(volume string) (dataplane.Status, bool)
	Attached() []dataplane.Status
	Detach(ctx context.Context, volume string) error
	Seal(ctx context.Context, volume string) error
	Connected(volume string) bool
	Depose(volume string)
	MarkUsed(ctx context.Context, volume string) error
	Untold(volume string) bool

	AttachReader(context.Context, dataplane.Reader) (dataplane.Status, error)
	UpdateReader(dataplane.Reader) error
	ReaderStatus(volume string) (dataplane.Status, bool)
	Readers() []dataplane.Status
	FailReader(volume, reason string)
	DetachReader(ctx context.Context, volume string) error
}

// Mounts is what the kernel has of the volumes.
type Mounts interface {
	// Staged says whether pods here have the volume or are waiting for it.
	Staged(volume string) bool
	// Sync writes back what the kernel caches for an attachment.
	Sync(ctx context.Context, volume string, attachment uint64) error
}

// Events tells a volume's owner of something, without blocking.
type Events interface {
	Note(volume, reason, message string)
	Warn(volume, reason, message string)
}

// Config sets up an Attacher.
type Config struct {
	Engines Engines
	Mounts  Mounts
	Record  record.Record
	// Cached returns a placement that may be stale, or nil.
	Cached func(volume string) *api.VolumePlacement
	Nodes  *liveness.Detector
	Events Events
	Usage  *usage.Accounts
	// Certified says whether the node can meet its peers.
	Certified func() bool
	// BucketKeys returns the S3 backends' credentials that this node has been given, or nil.
	BucketKeys func() *corev1.Secret
	// CeilingChanged is called when Current has a new ceiling to give. It must not block.
	CeilingChanged func(volume string)
	// ScrubInterval is the time from one scrub's end to the next one's start. Zero means never.
	ScrubInterval time.Duration
	// Started is when the agent did.
	Started time.Time
	Now     func() time.Time
	Log     *slog.Logger
}

// node is what all volumes share.
type node struct {
	Config
	repairs, scrubs, hydrations slots
}

// Attacher takes a volume's locks, and hands each call to the mode that the volume is in.
type Attacher struct {
	*node
	// A volume's epoch lock is held from before its epoch is raised until its engine
	// runs. So a holder that names this node, seen under the lock with no engine, is stale.
	epochLocks keylock.Locks
	// A volume's request lock covers this node's request and its reader, so that
	// neither waits for maintenance. Whoever needs both locks takes this one first.
	requestLocks keylock.Locks
	waits        lockedmap.Map[string, toldWait]
	volumes      lockedmap.Map[string, *modes]
}

// New returns an Attacher.
func New(config Config) *Attacher {
	shared := &node{Config: config, repairs: slots{limit: 2}, scrubs: slots{limit: 1}, hydrations: slots{limit: 4}}
	return &Attacher{node: shared}
}

func (a *Attacher) volume(name string) *modes {
	return a.volumes.Ensure(name, func() *modes { return &modes{localVolume: &localVolume{node: a.node, name: name}} })
}

// learned is empty until a restarted agent has heard from the API server.
func (a *Attacher) learned(name string) facts {
	v := a.volumes.Get(name)
	if v == nil {
		return facts{}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.facts
}

// device describes the engine that pods have, or had, on this node.
func (a *Attacher) device(name string) (dataplane.Status, bool) {
	if status, ok := a.Engines.ReaderStatus(name); ok {
		return status, true
	}
	status, ok := a.Engines.Status(name)
	return status, ok && !status.Maintenance
}

// modes is what one volume is in. All of it may be lost: the data plane says which
// engines run, and one that it has resumed is given its mode when it is first seen.
type modes struct {
	*localVolume
	preemption preemption

	// Guarded by the epoch lock.
	backoff backoff
	holder  epochMode

	// Guarded by the request lock.
	reader *reader
}

// epochMode is a *writer or a *maintenance.
type epochMode interface {
	runs(dataplane.Status) bool
	// reconcile keeps the engine in step with a placement, which may be stale or nil, and that with the engine.
	reconcile(ctx context.Context, cached *api.VolumePlacement, status dataplane.Status) (again time.Duration, err error)
}

// holderOf returns the mode of the engine that has the epoch.
func (v *modes) holderOf(status dataplane.Status) epochMode {
	switch {
	case v.holder != nil && v.holder.runs(status):
	case status.Maintenance:
		v.holder = newMaintenance(v.localVolume, status.ID, &v.backoff)
	default:
		v.holder = newWriter(v.localVolume, status.ID)
	}
	return v.holder
}

// currentWriter returns nil if the volume has none here.
func (v *modes) currentWriter() (*writer, dataplane.Status) {
	status, ok := v.Engines.Status(v.name)
	if !ok {
		return nil, status
	}
	w, _ := v.holderOf(status).(*writer)
	return w, status
}

// currentReader returns nil if the volume has none here.
func (v *modes) currentReader() (*reader, dataplane.Status) {
	status, ok := v.Engines.ReaderStatus(v.name)
	if !ok {
		return nil, status
	}
	if v.reader == nil || v.reader.id != status.ID {
		v.reader = &reader{localVolume: v.localVolume, id: status.ID, events: announcer{localVolume: v.localVolume}}
	}
	return v.reader, status
}
