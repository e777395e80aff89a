package frontend

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
)

// source is a device as a fastpath.Source.
type source struct {
	device *Device
	queue  func() *fastpath.Queue
	poller *fastpath.Poller
	// resumed gets a token as polling ends.
	resumed chan struct{}
	timer   *time.Timer
}

func newSource(d *Device, queue func() *fastpath.Queue) *source {
	s := &source{device: d, queue: queue, resumed: make(chan struct{}, 1), timer: time.NewTimer(time.Hour)}
	s.poller = fastpath.NewPoller(s)
	s.timer.Stop()
	return s
}

func (r *request) isSmallRead() bool { return r.op == block.Read && r.length <= fastpath.MaxRead }

// awaitPolling leaves the kernel's requests to the disk's queue for as long as that
// pays. It reports whether it did.
func (s *source) awaitPolling() bool {
	if s.queue == nil || !s.poller.Begin(s.queue) {
		return false
	}
	s.device.watcher.Mute()
	defer s.device.watcher.Unmute()
	defer s.timer.Stop()
	for {
		s.timer.Reset(fastpath.CheckInterval)
		select {
		case <-s.resumed:
			return true
		case <-s.timer.C:
			s.poller.Check()
		}
	}
}

func (s *source) Resume() { s.resumed <- struct{}{} }

// Take leaves to the reader all that could mean a wait.
func (s *source) Take(most int) (took int, more bool) {
	d := s.device
	if !d.order.TryLock() {
		return 0, false
	}
	defer d.order.Unlock()
	defer d.contain()
	for ; took < most; took++ {
		e := d.tryReserve()
		if e == nil {
			return took, false
		}
		if small, errno := d.receive(e); !small {
			return took, errno == unix.EAGAIN
		}
	}
	return took, true
}
