package frontend

import (
	"runtime"
	"strconv"
	"testing"
)

// steadyLoad has fio make n requests of 4 KiB.
func steadyLoad(t testing.TB, d *Device, pattern string, depth, n int) {
	run(t, "fio", "--name=load", "--filename="+d.Path(), "--rw="+pattern, "--bs=4k", "--direct=1", "--ioengine=libaio",
		"--norandommap", "--iodepth="+strconv.Itoa(depth), "--io_size="+strconv.Itoa(4096*n))
}

func BenchmarkThroughTheKernel(b *testing.B) {
	for _, pattern := range []string{"randread", "randwrite"} {
		for _, depth := range []int{1, 32} {
			b.Run(pattern+"/depth="+strconv.Itoa(depth), func(b *testing.B) {
				d := newDevice(b, 1<<30, defaultGeometry, nullEngine{})
				b.ReportAllocs()
				b.ResetTimer()
				steadyLoad(b, d, pattern, depth, b.N)
			})
		}
	}
}

// Reads are left to the benchmark, since under the race detector a sync.Pool drops buffers on purpose.
func TestSteadyWritesAllocateNothing(t *testing.T) {
	const writes = 20000
	d := newDevice(t, 1<<30, defaultGeometry, nullEngine{})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	steadyLoad(t, d, "randwrite", 32, writes)
	runtime.ReadMemStats(&after)
	// Starting fio allocates a little.
	if made := after.Mallocs - before.Mallocs; made > writes/10 {
		t.Errorf("%d writes made %d allocations", writes, made)
	}
}
