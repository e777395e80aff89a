package backend

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/rating"
	"github.com/sluice-storage/sluice/internal/workloop"
)

const (
	// giveWayWithin is how often a probe looks for real I/O.
	giveWayWithin = 2 * time.Millisecond
	// probeLimit ends a probe on a disk that is too slow for it.
	probeLimit = 15 * time.Second
)

var errGaveWay = errors.New("a volume has I/O to do")

// Probes is the part of the data plane that measures backends.
type Probes interface {
	Probe(ctx context.Context, backend string) (rating.Figures, error)
	Requests(backend string) int64
	Load(backend string) (iosched.Stats, error)
	Use(backend string) ([]dataplane.VolumeUse, error)
	SetDeviceLoad(backend string, part float64) error
}

// Prober measures each device that this node's backends lie on, once for all of them, and goes on doing so.
type Prober struct {
	plane  Probes
	node   string
	kernel kernel
	now    func() time.Time
	// changed is told of a backend whose device has new figures.
	changed func(backend string)
	log     *slog.Logger
	loop    *workloop.Loop

	// mu guards the devices too, and is never held across I/O.
	mu      sync.Mutex
	devices map[string]*device
	members map[string]*member
}

// member is a backend on a device.
type member struct {
	device *device
	uid    types.UID
	// reported is set once its status has been seen to have rates.
	reported bool
	// capped is set if it states a rate, by which its load is then priced.
	capped bool
}

// device is what is known of a disk.
type device struct {
	disk
	// probing is held for a probe.
	probing sync.Mutex

	history rating.History
	profile rating.Profile
	// published is what statuses are to say, or nil. failure is that of the last probe.
	published *api.Measured
	failure   error
	timing
}

// NewProber returns one that measures only when asked, until it is Run.
func NewProber(plane Probes, node string, changed func(backend string), log *slog.Logger) *Prober {
	return &Prober{
		plane: plane, node: node, kernel: "/", now: time.Now, changed: changed, log: log, loop: workloop.New(log.With("loop", "probes")),
		devices: map[string]*device{}, members: map[string]*member{},
	}
}

// Run probes idle devices until ctx ends. A disk that hangs keeps one of the workers.
func (p *Prober) Run(ctx context.Context) { p.loop.Run(ctx, 8, p.watch) }

// rate notes in an open backend's status which device it is on, and what that does. If admission
// cannot do without a first probe, it waits for one.
func (p *Prober) rate(b *api.StorageBackend) error {
	statesRates := admission.StatesRates(b)
	d := p.join(b, p.kernel.diskOf(b.Status.Mount.Device, p.node), statesRates)
	if b.Status.Bandwidth == nil && (!statesRates || len(b.Spec.Latency) > 0) {
		p.probeFirst(d, b.Name)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if b.Status.Device = d.id; d.published != nil {
		b.Status.Measured = d.published.DeepCopy()
		rates := ratesOf(admission.Figures(d.published).AnyMix())
		b.Status.Bandwidth, b.Status.IOPS = &rates.Bandwidth, rates.IOPS
	}
	if statesRates || b.Status.Bandwidth != nil {
		return nil
	}
	return d.failure
}

func (p *Prober) probeFirst(d *device, backend string) {
	due := func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return d.published == nil && (d.failure == nil || !p.now().Before(d.due))
	}
	if !due() {
		return
	}
	d.probing.Lock()
	defer d.probing.Unlock()
	if due() {
		p.probe(context.Background(), d, backend, false)
	}
}

// join takes up what a backend's status remembers, unless its device has been measured since.
func (p *Prober) join(b *api.StorageBackend, on disk, statesRates bool) *device {
	p.mu.Lock()
	defer p.mu.Unlock()
	d := p.devices[on.id]
	if d == nil {
		d = &device{disk: on, timing: newTiming(p.now(), statesRates)}
		p.devices[on.id] = d
		p.loop.Add(on.id)
	}
	m := p.members[b.Name]
	switch hasRates := b.Status.Bandwidth != nil; {
	case m == nil || m.device != d || m.uid != b.UID:
		m = &member{device: d, uid: b.UID}
		p.members[b.Name] = m
		if stored := b.Status.Measured; stored != nil && hasRates && d.published == nil {
			d.history, d.profile, d.published = rating.Resume(admission.Figures(stored), stored.Settled), admission.HalfDays(stored), stored.DeepCopy()
			d.putOff(p.now(), d.history.Pause())
		}
	case m.reported && !hasRates:
		// They have been removed, to have the device measured anew.
		d.history, d.profile, d.published, d.failure, d.due = rating.History{}, nil, nil, nil, p.now()
	}
	m.reported, m.capped = b.Status.Bandwidth != nil, b.Spec.Bandwidth != nil || b.Spec.IOPS != 0
	return d
}

// leave is for a backend that is gone, or cannot be used.
func (p *Prober) leave(backend string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.members, backend)
}

// backendsOn needs the lock.
func (p *Prober) backendsOn(d *device) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(p.members)), func(name string) bool { return p.members[name].device != d })
}

func (p *Prober) requests(backends []string) (total int64) {
	for _, name := range backends {
		total += p.plane.Requests(name)
	}
	return total
}

// watch takes one look at a device. Its pauses are uneven, so that nodes which share the device see each other's probes and take turns.
func (p *Prober) watch(ctx context.Context, id string) (time.Duration, error) {
	p.mu.Lock()
	d := p.devices[id]
	backends := p.backendsOn(d)
	uncapped := slices.DeleteFunc(slices.Clone(backends), func(name string) bool { return p.members[name].capped })
	if len(backends) == 0 {
		delete(p.devices, id)
	}
	p.mu.Unlock()
	if len(backends) == 0 {
		return 0, nil
	}
	seen := look{counters: p.kernel.count(d.disk, p.now()), requests: p.requests(backends), delivers: 1}
	for _, name := range uncapped {
		// One that has closed says nothing, and leaves soon.
		load, _ := p.plane.Load(name)
		if load.Delivery.Limited {
			seen.delivers = min(seen.delivers, load.Delivery.Fraction)
		}
		use, _ := p.plane.Use(name)
		for _, u := range use {
			seen.served += u.Time
		}
	}

	p.mu.Lock()
	estimate, known := d.history.Estimate()
	if known && !d.last.at.IsZero() {
		for _, name := range backends {
			_ = p.plane.SetDeviceLoad(name, seen.loadSince(d.last.counters, estimate.Costs))
		}
	}
	next, factor := d.next(seen, known, d.history.Settled())
	if factor > 0 {
		d.history.Correct(factor)
		p.publish(d)
	}
	pause := d.lookAgain(seen.at)
	p.mu.Unlock()

	if next != wait && d.probing.TryLock() {
		defer d.probing.Unlock()
		// One backend's folder may be too full, or lie on a filesystem that is.
		p.probe(ctx, d, backends[rand.N(len(backends))], next == probeIdle)
	}
	return pause, nil
}

// probe needs the device's probing lock. A calm one gives way to any I/O of the device's backends.
func (p *Prober) probe(ctx context.Context, d *device, backend string, calm bool) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	limit := time.AfterFunc(probeLimit, func() { stop(errors.New("the disk is too slow for a probe")) })
	defer limit.Stop()
	if calm {
		p.mu.Lock()
		backends, before := p.backendsOn(d), d.last.requests
		p.mu.Unlock()
		go func() {
			for ctx.Err() == nil && p.requests(backends) == before {
				time.Sleep(giveWayWithin)
			}
			stop(errGaveWay)
		}()
	}
	reached, err := p.plane.Probe(ctx, backend)

	p.mu.Lock()
	defer p.mu.Unlock()
	switch now := p.now(); {
	case errors.Is(err, errGaveWay), errors.Is(err, context.Canceled):
	case err != nil:
		d.failure = err
		d.failed(now)
		p.log.Warn("cannot measure a backend", "backend", backend, "error", err)
	default:
		figures := rating.Sustained(reached)
		if usual, _ := d.history.Estimate(); d.history.Settled() {
			d.profile = d.profile.With(now, figures.Latency, usual.Latency)
		}
		d.history.Add(figures, calm)
		d.failure, d.failures = nil, 0
		d.putOff(now, d.history.Pause())
		p.publish(d)
		p.log.Info("probed a device", "device", d.id, "backend", backend, "idle", calm, "read", figures.Read, "write", figures.Write, "flush", figures.Flush)
	}
}

// publish needs the lock.
func (p *Prober) publish(d *device) {
	if next := toPublish(d.published, &d.history, d.profile); next != d.published {
		d.published = next
		for _, name := range p.backendsOn(d) {
			p.changed(name)
		}
	}
}
