package frontend

import (
	"fmt"
	"log/slog"
	"sync"

	"golang.org/x/sys/unix"
)

// growthStep is how much more of an area is made resident at a time.
const growthStep = 4 * granule

var warnUnlocked sync.Once

// A residentArea is a part of the memory, of which only the front is resident.
type residentArea struct {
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
func (a *residentArea) ensure(n int) error {
	a.wanted = a.wanted || n > a.floor
	if n <= a.resident {
		return nil
	}
	end := a.floor
	if n > a.floor {
		end = min(roundUp(n, growthStep), len(a.bytes))
	}
	more := a.bytes[a.resident:end]
	if err := unix.Madvise(more, unix.MADV_POPULATE_WRITE); err != nil {
		return fmt.Errorf("cannot make %d bytes of the pending log resident (Sluice needs Linux 5.15 or later): %w", len(more), err)
	}
	if err := unix.Mlock(more); err != nil {
		warnUnlocked.Do(func() {
			a.log.Warn("cannot lock the pending log in memory, so a crash of the agent may fail a request; give the agent CAP_IPC_LOCK", "error", err)
		})
	}
	a.resident = end
	return nil
}

// shrink gives back all above the floor, if it is empty and nobody has wanted
// it since the last call. It reports whether it did.
func (a *residentArea) shrink(empty bool) bool {
	wanted := a.wanted
	a.wanted = false
	if wanted || !empty {
		return false
	}
	if above := a.bytes[a.floor:]; len(above) > 0 {
		// If either fails, the pages only stay for longer.
		_ = unix.Munlock(above)
		_ = unix.Madvise(above, unix.MADV_REMOVE)
	}
	a.resident = a.floor
	return true
}
