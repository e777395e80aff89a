package hotspot

import "time"

// maxBackoff outlasts the nightly lull of a daily load.
const maxBackoff = 24 * time.Hour

// Memory is all that must be stored for a volume, so that a load that swings
// does not make its replicas do the same. It is zero at first, and stays so for
// a volume that is never shed.
type Memory struct {
	// ColdSince is since when it has had a replica to spare without a break.
	ColdSince time.Time
	// ChangedAt is when it last moved or lost a replica, unless it has gained one since.
	ChangedAt time.Time
	// Backoff takes the place of Config.ColdAfter if it is longer.
	Backoff time.Duration
}

func (c Config) backoff(m Memory) time.Duration { return max(c.ColdAfter, m.Backoff) }

// afterCopy is the memory of a volume that is copied now. If that follows a
// drop or a move, the load has come back, and the volume learns to sit out a lull of twice the length.
func (c Config) afterCopy(now time.Time, m Memory, moved bool) Memory {
	next := Memory{Backoff: m.Backoff}
	if !m.ChangedAt.IsZero() {
		next.Backoff = 0
		if gap := now.Sub(m.ChangedAt); gap < 2*maxBackoff {
			next.Backoff = min(2*(max(gap, 0)+c.backoff(m)), maxBackoff)
		}
	}
	if moved {
		next.ChangedAt = now
	}
	return next
}
