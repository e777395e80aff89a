package dataplane

import (
	"context"
	"encoding/json"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-storage/sluice/dataplane/budget"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/frontend"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/nbd"
	"github.com/sluice-storage/sluice/dataplane/window"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

const proposalTimeout = 3 * time.Second

// attachment is one attach in this process: an engine, its engine.Host, and its device.
type attachment struct {
	node   *Node
	volume string
	log    *slog.Logger
	engine *engine.Engine
	mode   mode
	// device and export are nil if no pod is to use the engine.
	device  *frontend.Device
	export  *nbd.Server
	buckets bucketSet
	// logMemory is nil if there is no device.
	logMemory, repairMemory *budget.Account
	// local is the replica last dialled on one of this node's disks.
	local atomic.Pointer[storedReplica]
	// owner is the volume that hears of the attachment's changes.
	owner string

	born  time.Time
	timer *time.Timer
	// events holds a token once the engine's status has changed.
	events chan struct{}
	// ready is closed once engine is set.
	ready chan struct{}
	ctx   context.Context
	stop  context.CancelFunc
	// clients counts the connections that may still read the pending log's memory.
	clients sync.WaitGroup

	// updating is held while the settings change.
	updating sync.Mutex

	mu    sync.Mutex
	saved savedAttach
}

// savedAttach is kept in the device's memory, beside the pending log. It is all
// that a later process, perhaps of a later release, needs to go on.
type savedAttach struct {
	durable.Stamp
	ID   uint64 `json:"id"`
	Size int64  `json:"size"`
	// DeviceSize is set while the device may not have followed Size.
	DeviceSize int64 `json:"deviceSize,omitempty"`
	// Epoch is, for a Reader, the write epoch that it reads.
	Epoch    uint64          `json:"epoch"`
	Attach   string          `json:"attach,omitempty"`
	Reader   bool            `json:"reader,omitempty"`
	Settings engine.Settings `json:"settings"`
	View     engine.View     `json:"view"`
	// Buckets holds credentials, so none of this may go to a file or a log.
	Buckets map[string]savedBucket `json:"buckets,omitempty"`
}

var attachStamp = durable.Stamp{Format: "sluice-attach", Version: 1}

func (n *Node) newAttachment(volume string, m mode) *attachment {
	a := &attachment{
		node: n, volume: volume, mode: m, owner: volume, log: n.config.Log.With("volume", volume),
		born: time.Now().Add(-time.Second), events: make(chan struct{}, 1), ready: make(chan struct{}),
	}
	a.ctx, a.stop = context.WithCancel(context.Background())
	return a
}

// frontendConfig opens the account of a device that is about to be made or resumed.
func (a *attachment) frontendConfig() frontend.Config {
	a.logMemory = a.node.budget.logs.Open(frontend.SmallestLog)
	return frontend.Config{Name: a.volume, Log: a.log, ReadOnly: a.saved.Reader, Disk: a.localDisk, Memory: a.logMemory, Broken: func(err error) {
		select {
		case <-a.ready:
			a.engine.Fail("the block device broke down: " + err.Error())
		case <-a.ctx.Done():
		}
	}}
}

func (a *attachment) localDisk() *fastpath.Queue {
	if r := a.local.Load(); r != nil && r.holders.Load() > 0 {
		if disk := r.disk.Load(); disk != nil {
			return disk.Queue()
		}
	}
	return nil
}

// start runs the engine, on whatever the device's log holds.
func (a *attachment) start() {
	a.buckets.apply(a, a.saved.Buckets)
	a.logMemory.SetFloor(a.saved.Settings.Floor)
	a.repairMemory = a.node.budget.buffers.Open(2 * geometry.Standard.Extent)
	config := engine.Config{
		Epoch: a.saved.Epoch, Attach: a.saved.Attach, Log: a.log.With("epoch", a.saved.Epoch),
		Size: a.saved.Size, Geometry: geometry.Standard, View: a.saved.View, Settings: a.saved.Settings, Memory: a.repairMemory,
	}
	a.mode.configure(&config)
	a.engine = engine.New(a, config)
	a.timer = time.AfterFunc(time.Hour, a.engine.Tick)
	close(a.ready)
	if a.device != nil {
		a.device.Serve(a.engine)
	}
	a.engine.Start()
	a.openExport()
}

func (a *attachment) openExport() {
	if a.device == nil {
		return
	}
	var err error
	if a.export, err = nbd.Listen(filepath.Join(a.node.exportFolder(), a.volume+".sock"), a.device, a.log); err != nil {
		a.log.Warn("the volume has no NBD export", "error", err)
	}
}

// suspend ends this process's part, as a kill would. The keeper's copy of the device lives on.
func (a *attachment) suspend() {
	a.closeExport()
	if a.device != nil {
		a.device.Suspend()
	}
	a.engine.Stop()
	a.buckets.close()
	a.stop()
	a.stopHydration()
	a.timer.Stop()
	a.clients.Wait()
	if a.device != nil {
		a.device.Unmap()
	}
	a.logMemory.Close()
	a.repairMemory.Close()
}

// destroy ends the attach for good. A device that is still open fails all I/O.
func (a *attachment) destroy() {
	a.closeDevice()
	a.suspend()
}

func (a *attachment) closeDevice() {
	if a.device != nil {
		a.closeExport()
		a.node.keeper.Drop(a.volume)
		a.device.Destroy()
	}
}

func (a *attachment) closeExport() {
	if a.export == nil {
		return
	}
	if err := a.export.Close(); err != nil {
		a.log.Warn("cannot close the NBD export", "error", err)
	}
	a.export = nil
}

// await waits until the engine's status meets a condition, or the engine has ended.
func (a *attachment) await(ctx context.Context, met func(engine.Status) bool) (engine.Status, error) {
	for {
		s := a.engine.Status()
		if met(s) || s.Ended() {
			return s, nil
		}
		select {
		case <-a.events:
		case <-ctx.Done():
			return s, ctx.Err()
		}
	}
}

func (a *attachment) save(change func(*savedAttach)) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if change(&a.saved); a.device == nil {
		return nil
	}
	data, err := json.Marshal(a.saved)
	if err != nil {
		return err
	}
	return a.device.SaveState(data)
}

func (a *attachment) Save(v engine.View) error { return a.save(func(s *savedAttach) { s.View = v }) }
func (a *attachment) Now() time.Duration       { return time.Since(a.born) }
func (a *attachment) Wake(at time.Duration)    { a.timer.Reset(at - a.Now()) }
func (a *attachment) Random() uint64           { return rand.Uint64() }

func (a *attachment) Changed() {
	select {
	case a.events <- struct{}{}:
	default:
	}
	a.node.changed(a.owner)
}

func (a *attachment) Dial(r engine.Replica, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	hello.Backend, hello.Volume, hello.WriteEpoch = r.Backend, a.volume, a.saved.Epoch
	hello.Windows = true
	a.mode.greet(&hello, r)
	return window.Obey(a.node.budget.buffers.Open(window.Least), receiver, func(receiver wire.Receiver) wire.Conn { return a.dial(r, hello, receiver) })
}

func (a *attachment) dial(r engine.Replica, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	if b := a.buckets.get(r.Backend); b != nil {
		return b.Connect(hello, receiver)
	}
	if r.Local {
		if stored, err := a.node.replica(r.Backend, a.volume); err == nil && !a.saved.Reader {
			a.local.Store(stored)
		}
		return a.node.connect(hello, receiver)
	}
	client := wire.Dial(r.Address, a.node.Credentials().Expecting(r.Node), hello, receiver)
	a.clients.Go(client.Wait)
	return fastpath.CoalesceRequests(client, afterFunc)
}

func (a *attachment) Propose(proposal lineage.Proposal) {
	go func() {
		ctx, cancel := context.WithTimeout(a.ctx, proposalTimeout)
		defer cancel()
		a.engine.Proposed(a.node.config.Record.SetMembers(ctx, a.volume, proposal))
	}()
}
