package frontend

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// panicking returns an engine that panics at its first few writes to offset zero, after doing before.
func panicking(times int32, before func(*block.Request)) (*manualEngine, *atomic.Int32) {
	tries := new(atomic.Int32)
	return &manualEngine{inSubmit: func(r *block.Request) bool {
		if r.Op == block.Write && r.Offset == 0 && tries.Add(1) <= times {
			before(r)
			panic("a bug in the engine")
		}
		finish(r)
		return false
	}}, tries
}

func TestPanicStaysWithItsRequest(t *testing.T) {
	nothing := func(*block.Request) {}
	for name, c := range map[string]struct {
		panics, tries int32
		before        func(*block.Request)
		want          error
	}{
		"once":                {1, 2, nothing, nil},
		"always":              {100, 2, nothing, unix.EIO},
		"once after its Done": {1, 2, func(r *block.Request) { r.Owner.Done(r, nil, nil) }, nil},
		"after its Retire":    {100, 1, finish, nil},
	} {
		t.Run(name, func(t *testing.T) {
			engine, tries := panicking(c.panics, c.before)
			d := newDevice(t, mib, small, engine)
			if err := d.Write(0, filled(1, 512)); !errors.Is(err, c.want) || tries.Load() != c.tries {
				t.Errorf("the write ended with %v after %d tries, want %v after %d", err, tries.Load(), c.want, c.tries)
			}
			writeBlock(t, d.Path(), 1, 2).succeeds(t)
			check(t, d.Flush()) // waits for that write's Submit, and so for its Retire

			next := leaving(block.Write)
			succeed(t, d).Serve(next)
			wantSubmitted(t, next)
		})
	}
}

func TestKillsAreNotCountedAsPanics(t *testing.T) {
	engine := leaving(block.Write)
	d := newDevice(t, mib, small, engine)
	write := writeBlock(t, d.Path(), 0, 1)
	engine.await(t, 1)
	for range 2 * maxPanics {
		d = succeed(t, d)
		d.Serve(leaving(block.Write))
	}
	once, _ := panicking(1, func(*block.Request) {})
	succeed(t, d).Serve(once)
	write.succeeds(t)
}

func TestLosingAnAcknowledgedWriteBreaksTheDevice(t *testing.T) {
	engine := leaving(block.Write)
	d := newDevice(t, mib, small, engine)
	write := writeBlock(t, d.Path(), 0, 1)
	r := engine.await(t, 1)[0]
	r.Owner.Done(r, nil, nil)
	write.succeeds(t)

	always, _ := panicking(100, func(*block.Request) {})
	for _, engine := range []block.Device{always, nullEngine{}} {
		d = succeed(t, d)
		told := make(chan error)
		d.broken = func(cause error) { told <- cause }
		d.Serve(engine)
		t.Log(<-told)
		readBlock(t, d.Path()).fails(t, "error reading")
		if err := d.Flush(); !errors.Is(err, unix.EIO) {
			t.Errorf("a flush ended with %v", err)
		}
	}
}

func TestAPanicInAnAnswerFailsOnlyItsRead(t *testing.T) {
	engine := leavingAwaited()
	d := newDevice(t, 64*mib, small, engine)
	command := fmt.Sprintf("read -P 7 %d 4k", awaitedAt)
	unlucky := qemuIO(t, d.Path(), command)
	engine.await(t, 1)
	other := qemuIO(t, d.Path(), command)
	reads := engine.await(t, 2)

	// A buffer with no bytes has been released, and panics if it is released again.
	reads[0].Owner.Done(reads[0], new(buffer.Buffer), nil)
	finishWith(reads[1], 7)

	unlucky.fails(t, "Input/output error")
	other.succeeds(t)
	writeBlock(t, d.Path(), 0, 1).succeeds(t)
}

func TestAPanicInTheLogBreaksOnlyItsDevice(t *testing.T) {
	// Each meets a log that has lost track of its memory, while two reads are under way.
	for name, meet := range map[string]func(*testing.T, *Device, *block.Request){
		"the reader": func(t *testing.T, d *Device, _ *block.Request) { readBlock(t, d.Path()).fails(t, "error reading") },
		"the poller": func(_ *testing.T, d *Device, _ *block.Request) { d.source.Take(1) },
		"the export": func(_ *testing.T, d *Device, _ *block.Request) { _ = d.Flush() },
		"an answer":  func(_ *testing.T, _ *Device, r *block.Request) { finishWith(r, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			engine := leavingAwaited()
			d := newDevice(t, 64*mib, small, engine)
			command := fmt.Sprintf("read %d 4k", awaitedAt)
			qemuIO(t, d.Path(), command)
			engine.await(t, 1)
			waiting := qemuIO(t, d.Path(), command)
			r := engine.await(t, 2)[0]

			told := make(chan error, 1)
			d.order.Lock()
			d.broken = func(cause error) { told <- cause }
			d.pending.entries[r.Owner.(*part).entry.index].index = -1 << 20
			d.pending.entries, d.pending.memory = nil, nil
			d.order.Unlock()
			meet(t, d, r)

			waiting.fails(t, "Input/output error")
			t.Log(<-told)
			writeBlock(t, d.Path(), 0, 1).fails(t, "Input/output error")
			if err := d.Flush(); !errors.Is(err, unix.EIO) {
				t.Errorf("a flush ended with %v", err)
			}
		})
	}
}
