package frontend

import (
	"sync/atomic"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/aio"
)

// A hang holds the goroutine that tells it of a fetch's end.
type hang struct{ begun, over chan struct{} }

func (h hang) Fetched(bool) {
	close(h.begun)
	<-h.over
}

func TestADiskThatHangsDoesNotHangTheDevice(t *testing.T) {
	var visits atomic.Int64
	queue := aio.For(1)
	d, err := create(t.Context(), Config{Name: t.Name(), Log: quiet, Disk: func() *aio.Queue {
		visits.Add(1)
		return queue
	}}, 64*mib, small)
	check(t, err)
	defer d.Unmap()
	d.Serve(nullEngine{})
	load := func() *process {
		return background(t, "dd", "if="+d.Path(), "of=/dev/null", "iflag=direct", "bs=4k", "count=8192")
	}

	reader := load()
	eventually(t, "the device visits the disk", func() bool { return visits.Load() > 0 })
	// A fetch of no file fails on the goroutine that submits.
	h := hang{make(chan struct{}), make(chan struct{})}
	defer close(h.over)
	if !queue.Fetch(aio.Fetch{Cached: aio.Span{FD: -1}, Owner: h}) {
		t.Fatal("the fetch was refused")
	}
	<-h.begun
	reader.succeeds(t)

	before := visits.Load()
	if load().succeeds(t); visits.Load() == before || visits.Load() > before+16 {
		t.Errorf("8,192 reads made %d visits to a disk that hangs", visits.Load()-before)
	}
}
