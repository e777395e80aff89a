//go:build cluster

package contracts

import (
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// rows are those of "make bench".
var rows = []struct{ name, fio string }{
	{"4 KiB random read, depth 1", "--rw=randread --bs=4k --iodepth=1"},
	{"4 KiB random write, depth 1", "--rw=randwrite --bs=4k --iodepth=1"},
	{"4 KiB random read, depth 32", "--rw=randread --bs=4k --iodepth=32"},
	{"4 KiB random write, depth 32", "--rw=randwrite --bs=4k --iodepth=32"},
	{"1 MiB sequential read", "--rw=read --bs=1M --iodepth=8"},
	{"1 MiB sequential write", "--rw=write --bs=1M --iodepth=8"},
	{"4 KiB write with fsync", "--rw=randwrite --bs=4k --iodepth=1 --ioengine=psync --fsync=1"},
}

func TestALoneVolumeRunsAtFullSpeed(t *testing.T) {
	// A row that is near the limit gets more rounds, as single ones differ by a third.
	const least, fewestRounds, mostRounds = 0.9, 5, 21
	var unlimited []h.Backend
	for _, node := range h.Nodes {
		b := node.NewBackend(t, node.Folder(t), "{bandwidth: 16Gi, iops: 1000000}")
		b.Await(t, h.True(api.ConditionReady))
		unlimited = append(unlimited, b)
	}
	ns := newNamespace(t).Unbounded()
	pods := []*h.Pod{requestRaw(ns, "on-the-charts", 1024, h.Node1), requestRaw(ns, "on-unlimited", 1024, h.Node1, unlimited...)}
	fill(pods...)
	for _, row := range rows {
		var ratios []float64
		for len(ratios) < fewestRounds || len(ratios) < mostRounds && median(ratios) < 0.95 {
			var rates [2]float64
			for turn := range pods {
				i := (turn + len(ratios)) % len(pods)
				job := pods[i].Fio("--direct=1 --ioengine=libaio --norandommap --randrepeat=0 --end_fsync=1 --time_based --runtime=1s " + row.fio)
				rates[i] = job.Read.IOPS + job.Write.IOPS
			}
			ratios = append(ratios, rates[0]/rates[1])
		}
		atLeast(t, row.name, median(ratios), least)
	}
}
