package store

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// A turnstile is a lock on which a test's clock does not stop.
type turnstile chan struct{}

func (t turnstile) Lock()   { t <- struct{}{} }
func (t turnstile) Unlock() { <-t }

// syncOneIn50 has each writer make 1,000 changes, of which one in 50 needs a sync.
// It returns the number of syncs, and the longest that one of those waited.
func syncOneIn50(t *testing.T, writers int, syncTakes time.Duration) (syncs int, longest time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		i := &sharedSync{lock: make(turnstile, 1)}
		var changes, durable atomic.Uint64
		makeDurable := func() error {
			covered := i.written.Load()
			time.Sleep(syncTakes)
			durable.Store(covered)
			syncs++
			return nil
		}
		var all sync.WaitGroup
		waits := make([]time.Duration, writers)
		for w := range writers {
			all.Go(func() {
				time.Sleep(time.Duration(w) * 17 * time.Microsecond)
				for range 1000 {
					if changes.Add(1)%50 == 0 {
						began, change := time.Now(), i.written.Add(1)
						if err := i.await(change, makeDurable); err != nil || durable.Load() < change {
							t.Errorf("change %d passed with %d durable: %v", change, durable.Load(), err)
						}
						waits[w] = max(waits[w], time.Since(began))
					}
					time.Sleep(time.Millisecond)
				}
			})
		}
		all.Wait()
		longest = slices.Max(waits)
	})
	return syncs, longest
}

func TestChangesThatComeDuringASyncShareTheNext(t *testing.T) {
	const slow, quick = 5 * time.Millisecond, 20 * time.Microsecond
	if syncs, longest := syncOneIn50(t, 32, slow); syncs > 640/2 || longest > 3*slow {
		t.Errorf("640 changes of many writers took %d syncs, and one waited %v", syncs, longest)
	}
	if _, longest := syncOneIn50(t, 1, slow); longest != slow {
		t.Errorf("a lone writer waited %v for a sync of %v", longest, slow)
	}
	if _, longest := syncOneIn50(t, 32, quick); longest > 2*quick {
		t.Errorf("a writer waited %v for a sync of %v", longest, quick)
	}
}
