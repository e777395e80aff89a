// Package attach decides when this node holds a volume's epoch, and looks after
// the engines that run under it: for pods, and for the repair, scrub and copying of
// volumes that no pod uses. It also keeps a ReadOnlyMany volume's writer and
// readers apart, and looks after the readers' engines, which take no epoch.
package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/sluice-storage/sluice/agent/record"
	"github.com/sluice-storage/sluice/agent/usage"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

const (
	// engineTimeout bounds an attach or a detach while members cannot be reached.
	engineTimeout = 45 * time.Second
	// releaseTimeout is short, as the upkeep clears a holder that is left behind.
	releaseTimeout = 3 * time.Second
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

// Events tells a volume's owner of something, without blocking.
type Events interface {
	Note(volume, reason, message string)
	Warn(volume, reason, message string)
}

// Config sets up an Attacher.
type Config struct {
	Engines Engines
	Record  record.Record
	// Cached returns a placement that may be stale, or nil.
	Cached func(volume string) *api.VolumePlacement
	Nodes  *liveness.Detector
	Events Events
	Usage  *usage.Accounts
	// BucketKeys returns the S3 backends' credentials, which may be nil, once they are known.
	BucketKeys func() (keys *corev1.Secret, known bool)
	// Staged says whether pods here have the volume or are waiting for it.
	Staged func(volume string) bool
	// Sync writes back what the kernel caches for a staged volume.
	Sync func(ctx context.Context, volume string) error
	// CeilingChanged is called when Current has a new ceiling to give.
	CeilingChanged func(volume string)
	// ScrubInterval is the time from one scrub's end to the next one's start. Zero means never.
	ScrubInterval time.Duration
	// Started is when the agent did.
	Started time.Time
	Now     func() time.Time
	Log     *slog.Logger
}

// Attacher implements csi.Attacher, and has Reconcile and ReconcileRequest for the rest.
type Attacher struct {
	Config
	// A volume's lock is held from before its epoch is raised until its engine
	// runs. So a holder that names this node, seen under the lock with no engine, is stale.
	locks keylock.Locks
	// A volume's request lock covers this node's request and its reader, so that
	// neither waits for maintenance. Whoever needs both locks takes this one first.
	requestLocks keylock.Locks
	waits        waits
	repairs      slots
	scrubs       slots
	fills        slots

	mu      sync.Mutex
	volumes map[string]*volume
}

// volume is what is remembered about one volume. All of it may be lost.
type volume struct {
	name string

	// Guarded by the Attacher's mutex.
	claim   api.ClaimReference
	ceiling *csi.Ceiling
	// yield interrupts a maintenance attach that is starting.
	yield context.CancelFunc
	// taking counts the pods' attaches that are about to raise the epoch.
	taking int

	// Guarded by the volume's request lock.
	reader readerState

	// Guarded by the volume's lock.
	holder story
	scrub  scrubState
	cut    cutState
	// fillSaved is when the progress of its filling was last recorded.
	fillSaved   time.Time
	maintenance maintenanceState
}

// New returns an Attacher.
func New(config Config) *Attacher {
	return &Attacher{Config: config, repairs: slots{limit: 2}, scrubs: slots{limit: 1}, fills: slots{limit: 4}, volumes: map[string]*volume{}}
}

func (a *Attacher) volume(name string) *volume {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.volumes[name] == nil {
		a.volumes[name] = &volume{name: name}
	}
	return a.volumes[name]
}

// workload describes the engine that pods have, or had, on this node.
func (a *Attacher) workload(name string) (dataplane.Status, bool) {
	if status, ok := a.Engines.ReaderStatus(name); ok {
		return status, true
	}
	status, ok := a.Engines.Status(name)
	return status, ok && !status.Maintenance
}

// Lookup implements csi.Attacher.
func (a *Attacher) Lookup(ctx context.Context, name string) (csi.Kind, error) {
	p, err := a.Record.Get(ctx, name)
	if err != nil {
		return csi.Kind{}, notFoundIfGone(err)
	}
	return csi.Kind{ReadOnlyMany: p.Spec.ReadOnlyMany, FSType: p.Spec.FSType}, nil
}

func notFoundIfGone(err error) error {
	if errors.Is(err, record.ErrGone) {
		return fmt.Errorf("%w: %w", csi.ErrVolumeNotFound, err)
	}
	return err
}

// Current implements csi.Attacher.
func (a *Attacher) Current(name string) (csi.Attachment, error) {
	status, ok := a.workload(name)
	switch {
	case !ok:
		return csi.Attachment{}, errors.New("its engine is gone, which happens when the agent and the keeper die together")
	case ended(status):
		return csi.Attachment{}, errors.New(status.Reason)
	}
	attachment := csi.Attachment{Device: status.Device, ID: status.ID, ReadOnly: status.ReadOnly, Epoch: status.Epoch}
	a.mu.Lock()
	defer a.mu.Unlock()
	if v := a.volumes[name]; v != nil {
		attachment.Ceiling = v.ceiling
	}
	return attachment, nil
}

// Initialize implements csi.Attacher.
func (a *Attacher) Initialize(ctx context.Context, name string, epoch uint64, format func(api.FSType) error) (api.FSType, error) {
	p, err := a.Record.UpdateAt(ctx, name, epoch, func(*api.VolumePlacement) error { return nil })
	switch {
	case err != nil:
		return "", err
	case p.Status.Contents == api.ContentsInUse:
		return p.Spec.FSType, nil
	case p.Status.Contents != api.ContentsBlank:
		return "", fmt.Errorf("volume %s is recorded neither as blank nor as in use but as %q, so it is left untouched", name, p.Status.Contents)
	}
	switch status, attached := a.Engines.Status(name); {
	case !attached || status.Epoch != epoch:
		return "", lineage.ErrDeposed
	case !status.Known.Used:
		if err := format(p.Spec.FSType); err != nil {
			return "", err
		}
	}
	// Under a low ceiling mkfs can outlast the call, and the next would only start over.
	ctx = context.WithoutCancel(ctx)
	if err := a.markUsed(ctx, name); err != nil {
		return "", err
	}
	_, err = a.Record.UpdateAt(ctx, name, epoch, func(p *api.VolumePlacement) error {
		p.Status.Contents = api.ContentsInUse
		return nil
	})
	return p.Spec.FSType, err
}

// Detach implements csi.Attacher. It leaves a maintenance attach alone.
func (a *Attacher) Detach(ctx context.Context, name string) error {
	if err := a.requestLocks.Lock(ctx, name); err != nil {
		return err
	}
	defer a.requestLocks.Unlock(name)
	v := a.volume(name)
	if err := errors.Join(a.stopReader(ctx, v), a.stopWriter(ctx, v)); err != nil {
		return err
	}
	a.recordSoon(ctx, name, a.Record.Withdraw)
	return nil
}

// stopWriter leaves a holder that has no engine to the upkeep.
func (a *Attacher) stopWriter(ctx context.Context, v *volume) error {
	writing := func() bool {
		status, ok := a.Engines.Status(v.name)
		return ok && !status.Maintenance
	}
	// Maintenance may have the lock for a long time.
	if !writing() {
		return nil
	}
	if err := a.locks.Lock(ctx, v.name); err != nil {
		return err
	}
	defer a.locks.Unlock(v.name)
	if !writing() {
		return nil
	}
	return a.stop(ctx, v)
}

// Seal implements csi.Attacher. If the seal is not recorded, the first reader makes up for it.
func (a *Attacher) Seal(ctx context.Context, name string) error {
	for _, locks := range []*keylock.Locks{&a.requestLocks, &a.locks} {
		if err := locks.Lock(ctx, name); err != nil {
			return err
		}
		defer locks.Unlock(name)
	}
	v := a.volume(name)
	status, ok := a.Engines.Status(name)
	if !ok || status.Maintenance {
		return fmt.Errorf("volume %s lost its engine before it was sealed", name)
	}
	a.announce(name, &v.holder, status)
	sealCtx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	if err := a.Engines.Seal(sealCtx, name); err != nil {
		return fmt.Errorf("sealing volume %s: %w", name, err)
	}
	a.Log.Info("sealed", "volume", name, "epoch", status.Epoch)
	a.recordSoon(ctx, name, func(ctx context.Context, name string) error { return a.Record.Seal(ctx, name, status.Epoch) })
	a.release(ctx, v)
	return nil
}

// start runs an engine under the epoch that p has just been given.
func (a *Attacher) start(ctx context.Context, v *volume, p *api.VolumePlacement) error {
	a.learn(v, p)
	v.scrub, v.cut, v.fillSaved = scrubState{}, cutState{}, a.Now()
	v.holder.told = dataplane.Status{Epoch: uint64(p.Status.Epoch), Status: engine.Status{Phase: engine.Serving}}
	for _, member := range p.Status.InSync {
		v.holder.told.Replicas = append(v.holder.told.Replicas, engine.ReplicaStatus{Backend: member.Backend, InSync: true})
	}
	attachCtx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	recorded := forward.StateOf(p)
	status, err := a.Engines.Attach(attachCtx, dataplane.Volume{
		Name:        p.Name,
		Size:        p.Spec.Size.Value(),
		Epoch:       uint64(p.Status.Epoch),
		WriteEpoch:  uint64(p.Status.WriteEpoch),
		SealedEpoch: uint64(p.Status.SealedEpoch),
		Attach:      p.Status.Attach,
		Members:     recorded.Members,
		Lineage:     recorded.Lineage,
		Hydrating:   p.Status.Contents == api.ContentsFilling,
		Maintenance: p.Status.Holder.Purpose == api.PurposeMaintenance,
		Settings:    a.settings(p),
	})
	if err == nil {
		a.Log.Info("attached", "volume", p.Name, "epoch", p.Status.Epoch, "purpose", p.Status.Holder.Purpose, "device", status.Device)
		return nil
	}
	if status.Phase == engine.Failed {
		a.announce(v.name, &v.holder, status)
		err = errors.Join(err, a.report(ctx, v, p, status))
	}
	a.release(ctx, v)
	if status.Later != nil {
		if _, outcome, failure := a.Record.Forward(ctx, v.name, *status.Later); failure == nil && outcome != forward.Forked {
			return errBroughtForward
		}
	}
	return fmt.Errorf("attaching volume %s: %w", p.Name, err)
}

func (a *Attacher) stop(ctx context.Context, v *volume) error {
	if status, ok := a.Engines.Status(v.name); ok {
		a.announce(v.name, &v.holder, status)
		detachCtx, cancel := context.WithTimeout(ctx, engineTimeout)
		defer cancel()
		if err := a.Engines.Detach(detachCtx, v.name); err != nil {
			return fmt.Errorf("detaching volume %s: %w", v.name, err)
		}
		a.Log.Info("detached", "volume", v.name, "epoch", status.Epoch)
	}
	a.release(ctx, v)
	return nil
}

// release gives up what goes with an engine that is no more.
func (a *Attacher) release(ctx context.Context, v *volume) {
	a.freeSlots(v.name)
	a.recordSoon(ctx, v.name, a.Usage.Save, a.Record.Release)
}

// recordSoon makes changes that a detach need not wait for, as the upkeep makes up for them.
func (a *Attacher) recordSoon(ctx context.Context, name string, changes ...func(ctx context.Context, volume string) error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTimeout)
	defer cancel()
	for _, change := range changes {
		if err := change(ctx, name); err != nil {
			a.Log.Warn("cannot record a detach yet", "volume", name, "error", err)
		}
	}
}

// learn keeps what is needed of a placement where the API server cannot be asked.
func (a *Attacher) learn(v *volume, p *api.VolumePlacement) {
	a.Usage.Learn(p)
	ceiling := csi.Ceiling{BytesPerSecond: p.Spec.Contract.Bandwidth.Ceiling(), IOPS: p.Spec.Contract.IOPS.Limit}
	a.mu.Lock()
	changed := v.ceiling == nil || *v.ceiling != ceiling
	v.ceiling = &ceiling
	if p.Spec.Claim != nil {
		v.claim = *p.Spec.Claim
	}
	a.mu.Unlock()
	if changed {
		a.CeilingChanged(v.name)
	}
}

func ended(status dataplane.Status) bool {
	return status.Phase == engine.Deposed || status.Phase == engine.Failed
}
