package dataplane

import (
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// mode is what an attachment is for, as its engine and its replicas are told. It never changes.
type mode interface {
	configure(*engine.Config)
	greet(hello *wire.Hello, to engine.Replica)
}

// writing has a device and the epoch, which becomes the write epoch.
type writing struct{}

func (writing) configure(*engine.Config)          {}
func (writing) greet(*wire.Hello, engine.Replica) {}

// reading takes no epoch. It has a read-only device, or else reads a snapshot point for a hydration.
type reading struct{ point string }

func (reading) configure(c *engine.Config) { c.Reader = true }

func (r reading) greet(hello *wire.Hello, to engine.Replica) {
	hello.Read, hello.SnapshotPoint = to.ID, r.point
}

// maintenance has the epoch and no device. It keeps the last writer's write epoch, so readers go on.
type maintenance struct {
	writeEpoch        uint64
	sealed, hydrating bool
	// hydration is set once the copy of a snapshot point has begun.
	hydration atomic.Pointer[hydration]
}

func (m *maintenance) configure(c *engine.Config) { c.Sealed, c.Hydrating = m.sealed, m.hydrating }

func (m *maintenance) greet(hello *wire.Hello, _ engine.Replica) { hello.WriteEpoch = m.writeEpoch }
