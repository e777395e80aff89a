package gate

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// A Task is blocking work on the disk. It holds a dispatch slot until Run
// returns, so it must not wait for the network or for another task.
type Task interface{ Run() }

// Contract is what a flow is promised. The zero value is best-effort.
type Contract = scheduler.Contract

// FlowStats are a flow's totals.
type FlowStats = scheduler.FlowStats

// Kind says how a task is scheduled.
type Kind = scheduler.Kind

const (
	// Read and Write cost one operation if they have no bytes.
	Read  = scheduler.Read
	Write = scheduler.Write
	// Flush does not wait for the flow's reads and writes.
	Flush = scheduler.Flush
	// Permit runs once the background class has paid for its bytes, and does no
	// I/O. Repair waits for one before it uses a connection that it shares.
	Permit = scheduler.Permit
	// Prepaid is the I/O that a Permit has paid for. It runs at once.
	Prepaid = scheduler.Prepaid
)

// A Flow is one volume's tasks. Its methods are safe for concurrent use, and
// tasks may call them.
type Flow struct {
	gate *Gate
	flow *scheduler.Flow[Task]
}

// NewFlow adds a flow, which must be closed when it is done with.
func (g *Gate) NewFlow(c Contract) *Flow {
	f := &Flow{gate: g}
	g.change(func(now time.Duration) {
		f.flow = g.scheduler.NewFlow(now, c)
		if g.closed {
			g.scheduler.Close(now, f.flow)
		} else {
			g.flows[f] = struct{}{}
		}
	})
	return f
}

// Go has a task run once, on another goroutine. It does not block, so the
// caller bounds the number of its tasks.
func (f *Flow) Go(t Task, kind Kind, bytes int) {
	g := f.gate
	now := g.lock()
	g.scheduler.Add(now, f.flow, t, kind, bytes)
	g.dispatch(now)
	g.mu.Unlock()
}

// SetContract changes the contract, for waiting tasks too.
func (f *Flow) SetContract(c Contract) {
	f.gate.change(func(now time.Duration) { f.gate.scheduler.SetContract(now, f.flow, c) })
}

// Press has other work give way to the flow, for a moment.
func (f *Flow) Press(p scheduler.Pressure) {
	g := f.gate
	now := g.lock()
	defer g.mu.Unlock()
	g.scheduler.Press(now, f.flow, p)
	g.dispatch(now)
}

// Hurry runs the tasks that are waiting now at once, uncharged.
func (f *Flow) Hurry() {
	f.gate.change(func(now time.Duration) { f.gate.scheduler.Hurry(now, f.flow) })
}

// Close gives up the flow's floor. Its tasks, later ones too, run at once. It
// does not wait for them.
func (f *Flow) Close() {
	f.gate.change(func(now time.Duration) {
		f.gate.scheduler.Close(now, f.flow)
		delete(f.gate.flows, f)
	})
}

// Stats returns the flow's totals.
func (f *Flow) Stats() FlowStats {
	now := f.gate.lock()
	defer f.gate.mu.Unlock()
	return f.flow.Stats(now)
}
