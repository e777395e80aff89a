package engine

import (
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

// noSpaceLingers is how long a write that found no space stays in the status. A later one
// that succeeds shows nothing, since it may have needed none.
const noSpaceLingers = 30 * time.Second

// noSpace is the latest change for which the last member had no room.
type noSpace struct {
	backend string
	at      time.Duration
}

// backendAt is that member's backend, or is empty if it was long ago.
func (n noSpace) backendAt(now time.Duration) string {
	if now-n.at >= noSpaceLingers {
		return ""
	}
	return n.backend
}

func (e *Engine) noteNoSpace(p *peer, cause *wire.Error) {
	if cause.Code == wire.NoSpace && e.isLast(p) {
		e.changed = e.changed || e.pending.noSpace.backendAt(e.now) != p.Backend
		e.pending.noSpace = noSpace{p.Backend, e.now}
	}
}
