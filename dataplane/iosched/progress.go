package iosched

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// These are about the processor time that a small read, and each byte of a large one, take over the network.
const (
	networkRequest = 50 * time.Microsecond
	networkByte    = time.Nanosecond
)

// Progress is a total that grows by what each finished task would have cost this
// node over the network. While it grows as fast as time passes, the backend is busy
// and not slow, and another node's could not relieve it. It stands still while tasks
// wait for the backend's rates. It takes no lock.
func (s *Scheduler) Progress() time.Duration { return time.Duration(s.progress.Load()) }

func (s *Scheduler) done(now time.Duration, r request) {
	s.policy.Done(now, r)
	if s.wakeAt == scheduler.Never && r.Bytes() > 0 {
		s.progress.Add(int64(max(networkRequest, time.Duration(r.Bytes())*networkByte)))
	}
}
