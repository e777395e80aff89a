package attach

import (
	"slices"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// reasons are those of the events so far.
type reasons []string

func (r *reasons) Note(_, reason, _ string) { *r = append(*r, reason) }
func (r *reasons) Warn(_, reason, _ string) { *r = append(*r, reason) }

func TestAModeLastsAsLongAsItsEngine(t *testing.T) {
	var told reasons
	now := time.Now()
	v := New(Config{Events: &told, Now: func() time.Time { return now }}).volume("db")
	see := func(id uint64, phase engine.Phase, want ...string) {
		t.Helper()
		status := dataplane.Status{ID: id, Epoch: id, Status: engine.Status{Phase: phase}}
		now, told = now.Add(longStall), nil
		if v.holderOf(status).(*writer).events.announceDevice(status); !slices.Equal(told, want) {
			t.Errorf("engine %d is %s: got %q, want %q", id, phase, told, want)
		}
	}
	see(1, engine.Waiting)
	see(1, engine.Waiting, "IOWaiting")
	see(1, engine.Serving, "IOResumed")
	see(1, engine.Waiting)
	see(1, engine.Waiting, "IOWaiting")
	// The next engine has had no stall to come out of.
	see(2, engine.Serving)

	if _, ok := v.holderOf(dataplane.Status{ID: 3, Maintenance: true}).(*maintenance); !ok {
		t.Error("an engine with no device was taken for a writer")
	}
}

func TestAWriterPreemptsMaintenanceWhicheverComesFirst(t *testing.T) {
	var p preemption
	yielded := false
	if p.offer(func() { yielded = true }) {
		t.Error("maintenance gave way to nobody")
	}
	end := p.begin()
	if !yielded || !p.offer(func() {}) {
		t.Errorf("maintenance went on before a writer; the one that was starting yielded: %t", yielded)
	}
	if end(); p.offer(func() {}) {
		t.Error("maintenance gave way to a writer that has gone")
	}
}
