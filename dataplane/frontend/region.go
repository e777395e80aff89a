package frontend

import (
	"fmt"
	"log/slog"
	"sync"

	"golang.org/x/sys/unix"
)

// growthStep is how much more of a region is made resident at a time.
const growthStep = 4 * granule

var warnUnlocked sync.Once

// A region is a part of the memory, of which only the front is resident.
type region struct {
	bytes []byte
	// floor is always resident, so that an empty log takes a request even when
	// the machine has no memory to give.
	floor    int
	resident int
	// wanted is set when more than the floor has been asked for.
	wanted bool
	log    *slog.Logger
}

// ensure makes the first n bytes such that the kernel takes no fault on them.
func (r *region) ensure(n int) error {
	r.wanted = r.wanted || n > r.floor
	if n <= r.resident {
		return nil
	}
	end := r.floor
	if n > r.floor {
		end = min(roundUp(n, growthStep), len(r.bytes))
	}
	more := r.bytes[r.resident:end]
	if err := unix.Madvise(more, unix.MADV_POPULATE_WRITE); err != nil {
		return fmt.Errorf("cannot make %d bytes of the pending log resident (Sluice needs Linux 5.15 or later): %w", len(more), err)
	}
	if err := unix.Mlock(more); err != nil {
		warnUnlocked.Do(func() {
			r.log.Warn("cannot lock the pending log in memory, so a crash of the agent may fail a request; give the agent CAP_IPC_LOCK", "error", err)
		})
	}
	r.resident = end
	return nil
}

// shrink gives back all above the floor, if it is empty and nobody has wanted
// it since the last call. It reports whether it did.
func (r *region) shrink(empty bool) bool {
	wanted := r.wanted
	r.wanted = false
	if wanted || !empty {
		return false
	}
	if above := r.bytes[r.floor:]; len(above) > 0 {
		// If either fails, the pages only stay for longer.
		_ = unix.Munlock(above)
		_ = unix.Madvise(above, unix.MADV_REMOVE)
	}
	r.resident = r.floor
	return true
}
