package replica

import (
	"slices"
	"sync"
)

// turns keeps readers' reads and the holder's changes apart where they share a
// block. A call takes its turn only once its flow has started it, so it waits
// for I/O that is under way and never for another session's place in a queue.
type turns struct {
	mu sync.Mutex
	// reads and changes have asked for a turn and not ended it.
	reads, changes []*call
}

// turn is a call's part in turns, and is guarded by its lock.
type turn struct {
	// ahead counts the calls that must end first, and behind lists those that wait for this one.
	ahead  int
	behind []*call
	// parked is unlocked when ahead falls to zero.
	parked sync.Locker
}

func (t *turns) sides(c *call) (own, other *[]*call) {
	if c.session.reader {
		return &t.reads, &t.changes
	}
	return &t.changes, &t.reads
}

func (t *turns) take(c *call) {
	t.mu.Lock()
	own, other := t.sides(c)
	*own = append(*own, c)
	for _, earlier := range *other {
		if earlier.first < c.end && c.first < earlier.end {
			earlier.behind = append(earlier.behind, c)
			c.ahead++
		}
	}
	if c.ahead == 0 {
		t.mu.Unlock()
		return
	}
	parked := c.session.host.NewLock()
	parked.Lock()
	c.parked = parked
	t.mu.Unlock()
	parked.Lock()
	defer parked.Unlock()
}

func (t *turns) end(c *call) {
	t.mu.Lock()
	defer t.mu.Unlock()
	own, _ := t.sides(c)
	i := slices.Index(*own, c)
	*own = slices.Delete(*own, i, i+1)
	for _, later := range c.behind {
		if later.ahead--; later.ahead == 0 {
			later.parked.Unlock()
		}
	}
	c.turn = turn{}
}
