package frontend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
)

// transcript spells requests, with the first byte of each write.
func transcript(requests []*block.Request) []string {
	var lines []string
	for _, r := range requests {
		names := map[block.Op]string{block.Read: "read", block.Write: "write", block.Zero: "zero", block.Flush: "flush"}
		line := fmt.Sprintf("%s %d+%d", names[r.Op], r.Offset, r.Length)
		if r.Op == block.Write {
			line += fmt.Sprintf(" of %d", r.Data[0])
		}
		if r.Answered {
			line += " answered"
		}
		lines = append(lines, line)
	}
	return lines
}

func wantSubmitted(t *testing.T, engine *manualEngine, want ...string) []*block.Request {
	t.Helper()
	requests, _ := engine.seen()
	if diff := cmp.Diff(want, transcript(requests)); diff != "" {
		t.Fatalf("the engine's requests (-want +got):\n%s", diff)
	}
	return requests
}

func later(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func filled(value byte, n int) []byte { return bytes.Repeat([]byte{value}, n) }

func TestSuccessorRunsTheLogInOrder(t *testing.T) {
	first := leaving(block.Write, block.Zero, block.Flush)
	d := newDevice(t, mib, small, first)

	retired := writeBlock(t, d.Path(), 0, 1)
	r1 := first.await(t, 1)[0]
	flush := background(t, "sync", d.Path())
	first.await(t, 2)
	own := later(func() error { return d.Write(512, filled(3, 512)) })
	first.await(t, 3)
	finish(r1) // so the next request has the first slot, though it is not the oldest
	retired.succeeds(t)
	zero := later(func() error { return d.Zero(0, 1024) })
	r := first.await(t, 4)[3]
	r.Owner.Done(r, nil, nil)
	check(t, <-zero)

	d = succeed(t, d)
	if err := <-own; !errors.Is(err, ErrStopped) {
		t.Errorf("a write cut off by Close ended with %v", err)
	}
	second := leaving(block.Write, block.Zero, block.Flush)
	d.Serve(second)
	for _, r := range wantSubmitted(t, second, "write 512+512 of 3", "zero 0+1024 answered", "flush 0+0") {
		finish(r)
	}
	flush.succeeds(t)

	third := leaving(block.Write, block.Zero, block.Flush)
	succeed(t, d).Serve(third)
	wantSubmitted(t, third)
}

// Each case stops after one more step of a write's life, and looks at what a successor does.
func TestDeathAfterEachStep(t *testing.T) {
	const plain, answered = "write 0+4096 of 5", "write 0+4096 of 5 answered"
	steps := []struct {
		name string
		take func(*Device, *entry)
		want []string
	}{
		{"filled", func(*Device, *entry) {}, []string{plain}},
		{"placed", func(d *Device, e *entry) { d.pending.admit(e) }, []string{plain}},
		{"marked answered", func(_ *Device, e *entry) { e.slot.answered.Store(1) }, []string{answered}},
		{"replied", func(d *Device, e *entry) { d.answer(e, nil) }, []string{answered}},
		{"marked retired", func(_ *Device, e *entry) { e.slot.retired.Store(1) }, nil},
	}
	for last, step := range steps {
		t.Run(step.name, func(t *testing.T) {
			d := succeed(t, newDevice(t, mib, small, nullEngine{}))
			write := writeBlock(t, d.Path(), 0, 5)
			e := receiveWrite(t, d)
			for _, step := range steps[:last+1] {
				step.take(d, e)
			}
			// The second successor shows that the first left the log as good as it found it.
			d = succeed(t, succeed(t, d))
			engine := leaving(block.Write)
			d.Serve(engine)
			for _, r := range wantSubmitted(t, engine, step.want...) {
				finish(r)
			}
			write.succeeds(t)
		})
	}
}

func TestAWriteThatRetiresBeforeItIsDoneIsAnsweredAndNotRunAgain(t *testing.T) {
	for _, dies := range []bool{false, true} {
		first := leaving(block.Write)
		d := newDevice(t, mib, small, first)
		write := writeBlock(t, d.Path(), 0, 5)
		r := first.await(t, 1)[0]
		if r.Owner.Retire(r); !dies {
			r.Owner.Done(r, nil, nil)
			write.succeeds(t)
		}
		second := leaving(block.Write)
		succeed(t, d).Serve(second)
		wantSubmitted(t, second)
		write.succeeds(t)
	}
}

// receiveWrite plays the reader of a device that has none, up to the instant at which a write has filled its slot.
func receiveWrite(t *testing.T, d *Device) (e *entry) {
	t.Helper()
	d.engine = nullEngine{}
	for _, e := range d.held {
		d.run(e)
	}
	eventually(t, "a write arrives", func() bool {
		e = d.pending.reserve()
		if d.channel.receive(e.slot, d.memory.data(int(e.slot.position.Load()), window)) != 0 {
			return false
		}
		if e.slot.header().parse(d.Size()).op == block.Write {
			return true
		}
		d.accept(e)
		return false
	})
	return e
}

// If the kernel's copy of a write is cut short, it fails the request and leaves a header with half the data.
func TestWriteThatTheKernelGaveUpIsNotRun(t *testing.T) {
	d := succeed(t, newDevice(t, mib, small, nullEngine{}))
	write := writeBlock(t, d.Path(), 0, 5)
	e := receiveWrite(t, d)
	d.channel.reply(e.slot.header().parse(d.Size()).unique, unix.EIO, nil)
	write.fails(t, "Input/output error")

	engine := leaving(block.Write)
	succeed(t, d).Serve(engine)
	wantSubmitted(t, engine)
}

func TestFailedWriteIsNeverReportedAsDone(t *testing.T) {
	d := succeed(t, newDevice(t, mib, small, nullEngine{}))
	write := writeBlock(t, d.Path(), 0, 5)
	e := receiveWrite(t, d)
	d.pending.admit(e)
	d.split(e, nil)[0].settle(nil, block.ErrNoSpace)

	engine := leaving(block.Write)
	succeed(t, d).Serve(engine)
	wantSubmitted(t, engine)
	write.fails(t, "No space left")
}

func TestRetiredPartOfAZeroingStaysRetired(t *testing.T) {
	engine := leaving(block.Zero)
	d := newDevice(t, 4*block.MaxZero, small, engine)
	later(func() error { return d.Zero(512, 2*block.MaxZero+1024) })
	finish(engine.await(t, 3)[0])

	engine = leaving(block.Zero)
	succeed(t, d).Serve(engine)
	wantSubmitted(t, engine, "zero 1073742336+1073741824", "zero 2147484160+1024")
}

func TestSuspendIgnoresTheEngine(t *testing.T) {
	engine := leaving(block.Write)
	d := newDevice(t, mib, small, engine)
	check(t, d.SaveState([]byte("before")))
	write := writeBlock(t, d.Path(), 0, 5)
	r := engine.await(t, 1)[0]

	d.Suspend()
	r.Owner.Done(r, nil, errors.New("shutting down"))
	r.Owner.Retire(r)
	if err := d.SaveState([]byte("after")); !errors.Is(err, ErrStopped) {
		t.Errorf("SaveState after Suspend: %v", err)
	}
	if d = succeed(t, d); string(d.State()) != "before" {
		t.Errorf("the successor's state is %q", d.State())
	}
	d.Serve(nullEngine{})
	write.succeeds(t)
}

func TestStateSurvivesAnInterruptedSave(t *testing.T) {
	d := newDevice(t, mib, small, nil)
	if len(d.State()) != 0 || d.SaveState(make([]byte, MaxState+1)) == nil {
		t.Error("a new device has a state, or takes one that is too long")
	}
	for _, state := range [][]byte{filled(1, MaxState), filled(2, 10), filled(3, MaxState)} {
		was, current := d.State(), d.memory.word(currentStateAt).Load()
		check(t, d.SaveState(state))
		d.memory.word(currentStateAt).Store(current) // as if killed before the last store
		if d = succeed(t, d); !bytes.Equal(d.State(), was) {
			t.Fatal("a save that did not finish changed the state")
		}
		check(t, d.SaveState(state))
		if d = succeed(t, d); !bytes.Equal(d.State(), state) {
			t.Fatal("a save that finished was lost")
		}
	}
}

func TestOneServerAtATime(t *testing.T) {
	d := newDevice(t, mib, small, nullEngine{})
	files, err := d.Files().Dup()
	check(t, err)
	defer files.Close()
	ended, cancel := context.WithDeadline(t.Context(), time.Time{})
	defer cancel()
	config := Config{Name: "twice", Log: quiet}
	if _, err := Resume(ended, config, files); err == nil || !strings.Contains(err.Error(), "still serves twice") {
		t.Errorf("Resume beside a live server: %v", err)
	}
	readBlock(t, d.Path()).succeeds(t)

	d.Destroy()
	if _, err := Resume(t.Context(), config, files); !errors.Is(err, ErrDestroyed) {
		t.Errorf("Resume after Destroy: %v", err)
	}
}

func TestAReadThatEndsTooLateIsLeftToTheSuccessor(t *testing.T) {
	first, second := leavingAwaited(), leavingAwaited()
	d := newDevice(t, 64*mib, small, first)
	read := qemuIO(t, d.Path(), fmt.Sprintf("read -P 8 %d 4k", awaitedAt))
	r := first.await(t, 1)[0]
	next := succeed(t, d)
	d.Unmap()
	finishWith(r, 7)

	next.Serve(second)
	finishWith(second.await(t, 1)[0], 8)
	read.succeeds(t)
}
