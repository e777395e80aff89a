package frontend

import (
	"fmt"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// awaitedAt is where these tests read. Whatever probes a new device looks elsewhere.
const awaitedAt = 21*mib + 4096

// leavingAwaited returns an engine that leaves only the requests at awaitedAt to the test.
func leavingAwaited() *manualEngine {
	return &manualEngine{inSubmit: func(r *block.Request) bool {
		if r.Offset != awaitedAt {
			finish(r)
			return false
		}
		return true
	}}
}

func finishWith(r *block.Request, value byte) {
	data := buffer.Get(int(r.Length))
	copy(data.Bytes, filled(value, int(r.Length)))
	r.Owner.Done(r, data, nil)
}

// gatherRead finishes a read through the kernel, which expects a value, while the batch is open.
func gatherRead(t *testing.T, value, expected byte) (*Device, *process) {
	t.Helper()
	engine := leavingAwaited()
	d := newDevice(t, 64*mib, small, engine)
	read := qemuIO(t, d.Path(), fmt.Sprintf("read -P %d %d 4k", expected, awaitedAt))
	r := engine.await(t, 1)[0]
	d.source.OpenBatch()
	finishWith(r, value)
	if !d.channel.awaits(r.Owner.(*part).entry.unique) {
		t.Fatal("the read was answered ahead of its batch")
	}
	return d, read
}

func TestAGatheredReadIsAnsweredWithItsBatch(t *testing.T) {
	d, read := gatherRead(t, 7, 7)
	// Nothing but a small read waits.
	check(t, d.Write(0, filled(1, 4096)))
	check(t, d.Flush())
	_, err := d.Read(0, mib)
	check(t, err)

	d.source.SendBatch()
	read.succeeds(t)
	_, err = d.Read(0, 4096)
	check(t, err)
}

func TestAGatheredReadIsLeftToTheSuccessor(t *testing.T) {
	d, read := gatherRead(t, 7, 8)
	next := succeed(t, d)
	d.Unmap()
	d.source.SendBatch()

	engine := leavingAwaited()
	next.Serve(engine)
	finishWith(engine.await(t, 1)[0], 8)
	read.succeeds(t)
}
