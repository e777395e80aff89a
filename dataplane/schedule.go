package dataplane

import (
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// Schedule is how a backend's time is given out.
type Schedule struct {
	// BytesPerSecond and IOPS are the stated rates, to which it is paced. Zero means no pacing.
	BytesPerSecond, IOPS int64
	// Measured prices its requests, and paces nothing.
	Measured scheduler.Costs
	// MinShare and MaxShare bound the real-time class's share, from 0 to 1.
	MinShare, MaxShare float64
	// PooledShare, if set, replaces the share that the backend would choose by itself.
	PooledShare *float64
}

// Load is what a backend is doing. All its numbers are parts of the backend's time.
type Load struct {
	// RealTimeShare is the share in force. The best-effort class has the rest.
	RealTimeShare float64
	// RealTime, BestEffort and Background are what each class has used of late.
	RealTime, BestEffort, Background float64
	// RealTimeNeed and BestEffortNeed are the estimates from which a pool's share is made.
	RealTimeNeed, BestEffortNeed float64
	// Unsqueezed is what is left to work beyond floors: 1 unless it gives way to a contract.
	Unsqueezed float64
	// Slow is set while the disk does not keep up with its rates, and Delivers
	// is then the part of them that it gives.
	Slow     bool
	Delivers float64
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

// SetDeviceLoad says what an open backend's device has lately done for all who use it, as a part of its measured rates.
func (n *Node) SetDeviceLoad(backend string, part float64) error {
	b, err := n.backend(backend)
	if err == nil {
		b.sched.SetDeviceLoad(part)
	}
	return err
}

// Load describes an open backend's load.
func (n *Node) Load(backend string) (Load, error) {
	b, err := n.backend(backend)
	if err != nil {
		return Load{}, err
	}
	s := b.sched.Stats()
	return Load{
		RealTimeShare: s.RealTimeShare,
		RealTime:      s.Load.RealTime, BestEffort: s.Load.BestEffort, Background: s.Load.Background,
		RealTimeNeed: s.Estimate.RealTime, BestEffortNeed: s.Estimate.BestEffort,
		Unsqueezed: s.Unsqueezed, Slow: s.Delivery.Limited, Delivers: s.Delivery.Fraction,
	}, nil
}

func (b *backend) setSchedule(s Schedule) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.saved() != b.schedule.saved() {
		b.sched.SetRates(iosched.Rates{BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS})
		b.sched.SetBounds(iosched.Bounds{Min: s.MinShare, Max: s.MaxShare})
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

// savedSchedule leaves out the pooled share, which changes often and soon goes stale.
type savedSchedule struct {
	BytesPerSecond int64      `json:"bytesPerSecond"`
	IOPS           int64      `json:"iops"`
	MinShare       float64    `json:"minShare"`
	MaxShare       float64    `json:"maxShare"`
	Measured       savedCosts `json:"measured,omitzero"`
}

type savedCosts struct {
	Read  engine.Rates  `json:"read"`
	Write engine.Rates  `json:"write"`
	Flush time.Duration `json:"flush"`
}

func (s Schedule) saved() savedSchedule {
	return savedSchedule{
		BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS, MinShare: s.MinShare, MaxShare: s.MaxShare,
		Measured: savedCosts{Read: engine.Rates(s.Measured.Read), Write: engine.Rates(s.Measured.Write), Flush: s.Measured.Flush},
	}
}

func (s savedSchedule) restore() Schedule {
	return Schedule{
		BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS, MinShare: s.MinShare, MaxShare: s.MaxShare,
		Measured: scheduler.Costs{Read: scheduler.Rates(s.Measured.Read), Write: scheduler.Rates(s.Measured.Write), Flush: s.Measured.Flush},
	}
}
