package dataplane

import (
	"time"

	"github.com/sluice-storage/sluice/dataplane/gate"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// lane is a session's flow through its backend's gate.
type lane struct {
	gate *gate.Gate
	flow *gate.Flow
	// asked is the flow's totals when Report was last called.
	asked gate.FlowStats
}

func newLane(g *gate.Gate) *lane {
	return &lane{gate: g, flow: g.NewFlow(gate.Contract{})}
}

func (l *lane) Go(t replica.Task, r *wire.Request) {
	kind, bytes := gate.Write, int(r.Length)
	switch {
	case r.Op == wire.OpPermit:
		kind = gate.Permit
	case r.Op == wire.OpFlush, r.Op == wire.OpCut, r.Op == wire.OpRemember:
		kind = gate.Flush
	case r.Op == wire.OpSeal:
		kind, bytes = gate.Prepaid, 0
	case r.Flags&wire.Prepaid != 0:
		kind = gate.Prepaid
	case !r.Op.Changes():
		kind = gate.Read
	}
	if r.Op == wire.OpZero {
		bytes = 0
	}
	l.flow.Go(t, kind, bytes+int(r.Burden))
}

func (l *lane) SetShare(s wire.Share) {
	l.flow.SetContract(gate.Contract{
		Floor: gate.Rates{BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS}, Firm: !s.Soft, Weight: int(s.Weight), RealTime: s.RealTime,
	})
}

func (l *lane) Report() wire.Report {
	before, backend := l.asked, l.gate.Stats()
	l.asked = l.flow.Stats()
	return wire.Report{
		Paced:          2*(l.asked.Waiting-before.Waiting) > l.asked.Backlogged-before.Backlogged,
		Slow:           backend.Delivery.Limited,
		BytesPerSecond: backend.Rates.BytesPerSecond, IOPS: backend.Rates.IOPS,
	}
}

func (l *lane) Press(p scheduler.Pressure) { l.flow.Press(p) }

func (l *lane) Squeezed() bool { return l.gate.Squeezed() }

func (l *lane) Headway() time.Duration { return l.gate.Headway() }

func (l *lane) Close() { l.flow.Close() }
