package probe

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// These name the scratch replica to its engines. No volume's name starts with a dot.
const backend, volume = "probe", ".probe"

// host is the engine.Host of one attach, and a record that agrees to everything.
type host struct {
	engine *engine.Engine
	dial   Dial
	drain  func() error
	born   time.Time
	timer  *time.Timer
	// view changes under the engine's lock.
	view engine.View
	// logged is the bytes of the writes that have not retired.
	logged atomic.Int64
}

func attach(r Replica, dial Dial, epoch uint64, view engine.View) *host {
	h := &host{dial: dial, drain: r.Drain, born: time.Now().Add(-time.Second), view: view}
	h.engine = engine.New(h, engine.Config{
		Epoch: epoch, Attach: fmt.Sprint(epoch), Size: r.Size, Geometry: geometry.Standard, View: view, Log: slog.New(slog.DiscardHandler),
		Settings: engine.Settings{Replicas: []engine.Replica{{Backend: backend}}},
	})
	h.timer = time.AfterFunc(time.Hour, h.engine.Tick)
	h.engine.Start()
	return h
}

// stop returns what the next attach must know.
func (h *host) stop() engine.View {
	h.engine.Stop()
	h.timer.Stop()
	return h.view
}

func (h *host) Now() time.Duration    { return time.Since(h.born) }
func (h *host) Wake(at time.Duration) { h.timer.Reset(at - h.Now()) }
func (*host) Random() uint64          { return rand.Uint64() }
func (*host) Changed()                {}

func (h *host) Save(view engine.View) error {
	h.view = view
	return nil
}

func (h *host) Propose(p lineage.Proposal) { go h.engine.Proposed(p.Lineage.Then(p.Change), nil) }

func (h *host) Dial(_ engine.Replica, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	hello.Backend, hello.Volume = backend, volume
	return h.dial(hello, receiver)
}
