package frontend

import (
	"sync/atomic"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
)

// A hang holds the goroutine that tells it of a read's end.
type hang struct{ begun, over chan struct{} }

func (h hang) ReadEnded(bool) {
	close(h.begun)
	<-h.over
}

func TestADiskThatHangsDoesNotHangTheDevice(t *testing.T) {
	var asked atomic.Int64
	queue := aio.NextLane(1).Queue()
	d, err := create(t.Context(), Config{Name: t.Name(), Log: quiet, Disk: func() *fastpath.Queue {
		asked.Add(1)
		return queue
	}}, 64*mib, small)
	check(t, err)
	defer d.Unmap()
	d.Serve(nullEngine{})
	load := func() *process {
		return background(t, "dd", "if="+d.Path(), "of=/dev/null", "iflag=direct", "bs=4k", "count=8192")
	}

	reader := load()
	eventually(t, "the device asks to be polled", func() bool { return asked.Load() > 0 })
	// A read of no file fails on the goroutine that submits.
	h := hang{make(chan struct{}), make(chan struct{})}
	defer close(h.over)
	if !queue.Start(fastpath.Read{Cached: fastpath.Span{FD: -1}, Owner: h}) {
		t.Fatal("the read was refused")
	}
	<-h.begun
	reader.succeeds(t)

	before := asked.Load()
	if load().succeeds(t); asked.Load() == before || asked.Load() > before+16 {
		t.Errorf("8,192 reads asked %d times to be polled by a disk that hangs", asked.Load()-before)
	}
}
