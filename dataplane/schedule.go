package dataplane

import (
	"fmt"

	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// Schedule is how a backend's time is given out.
type Schedule struct {
	// BytesPerSecond and IOPS are the stated rates, to which it is paced. Zero means no pacing.
	BytesPerSecond int64 `json:"bytesPerSecond"`
	IOPS           int64 `json:"iops"`
	// MinShare and MaxShare bound the real-time class's share, from 0 to 1.
	MinShare float64 `json:"minShare"`
	MaxShare float64 `json:"maxShare"`
	// Measured prices its requests, and paces nothing.
	Measured scheduler.Costs `json:"measured,omitzero"`
	// PooledShare, if set, replaces the share that the backend would choose by itself.
	// It changes often and soon goes stale, so it is not saved.
	PooledShare *float64 `json:"-"`
}

// SetSchedule changes an open backend's schedule, from now on and after a restart.
func (n *Node) SetSchedule(backend string, s Schedule) error {
	if s.BytesPerSecond < 0 || s.IOPS < 0 || s.MinShare < 0 || s.MinShare > s.MaxShare || s.MaxShare > 1 {
		return fmt.Errorf("a schedule has no negative rate, and shares that rise from 0 to 1: got %+v", s)
	}
	n.backendAdmin.Lock()
	defer n.backendAdmin.Unlock()
	b, err := n.backend(backend)
	if err != nil {
		return err
	}
	was := b.currentSchedule()
	if b.setSchedule(s); was.saved() == s.saved() {
		return nil
	}
	return n.saveBackends()
}

// SetAllotments says what each tenant is sure of on an open backend. It is not saved.
func (n *Node) SetAllotments(backend string, byTenant map[string]scheduler.Allotment) error {
	b, err := n.backend(backend)
	if err == nil {
		b.sched.SetAllotments(byTenant)
	}
	return err
}

// SetDeviceLoad says what an open backend's device has lately done for all who use it, as a part of its measured rates.
func (n *Node) SetDeviceLoad(backend string, part float64) error {
	b, err := n.backend(backend)
	if err == nil {
		b.sched.SetDeviceLoad(part)
	}
	return err
}

// Load describes an open backend's load.
func (n *Node) Load(backend string) (iosched.Stats, error) {
	b, err := n.backend(backend)
	if err != nil {
		return iosched.Stats{}, err
	}
	return b.sched.Stats(), nil
}

func (b *backend) setSchedule(s Schedule) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.saved() != b.schedule.saved() {
		b.sched.SetRates(scheduler.Rates{BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS})
		b.sched.SetBounds(shares.Bounds{Min: s.MinShare, Max: s.MaxShare})
	}
	b.sched.SetCosts(s.Measured)
	if s.PooledShare != nil {
		b.sched.SetPooled(*s.PooledShare)
	} else {
		b.sched.ClearPooled()
	}
	b.schedule = s
}

func (b *backend) currentSchedule() Schedule {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.schedule
}

func (s Schedule) saved() Schedule {
	s.PooledShare = nil
	return s
}
