//go:build cluster

package floors

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestWeightsDivideABackend(t *testing.T) {
	t.Parallel()
	const tolerance = 0.10
	weights := []float64{100, 200, 400}
	backend := newBackend(t, h.Node1, h.Node1.Folder(t), 90)
	var contracts []string
	for _, weight := range weights {
		contracts = append(contracts, fmt.Sprint("weight: ", weight))
	}
	c := requestCrowd(h.NewNamespace(t), h.Node2, contracts, backend)
	c.fill()

	for _, work := range []struct{ name, options string }{
		{"64k-writes", "--rw=randwrite --bs=64k --iodepth=16"},
		{"4k-reads", "--rw=randread --bs=4k --iodepth=32"},
		{"1M-reads", "--rw=read --bs=1M --iodepth=4"},
	} {
		t.Run(work.name, func(t *testing.T) {
			l := c.start(t, work.options)
			w := observe(11 * time.Second).after(time.Second)
			traces := l.stop()
			var rates, perWeight []float64
			for i, tr := range traces {
				rates = append(rates, tr.rate(w, ofBackends(1)))
				perWeight = append(perWeight, rates[i]/weights[i])
			}
			off := slices.Max(perWeight)/slices.Min(perWeight) - 1
			t.Logf("rates of 1 : %.2f : %.2f, at most %.1f%% off", rates[1]/rates[0], rates[2]/rates[0], 100*off)
			if off > tolerance || math.IsNaN(off) {
				t.Errorf("the limit is %.0f%%", 100*tolerance)
			}
			atLeast(t, "backend used", merge(traces...).rate(w, ofBackends(1)), leastUsed)
		})
	}
}

// The neighbours are in the volume's own class here, so the class shares do nothing for it.
func TestSoftFloorsNeverEatAFirmOne(t *testing.T) {
	t.Parallel()
	backend := newBackend(t, h.Node2, h.Node2.Folder(t), 90)
	ns := h.NewNamespace(t).Unbounded()
	soft := requestCrowd(ns, h.Node2, slices.Repeat([]string{"admission: Soft, weight: 10000, " + reserved(bandwidthFloor)}, 3), backend)
	firm := requestRaw(ns, "firm", workingMiB, reserved(bandwidthFloor), backend).Pod("firm", h.Node2, withCPU)
	firm.Fill(workingMiB)
	soft.fill()

	// Floors of 240% are booked where 90% fit.
	h.Await(t, "the backend to report its floors", func() error {
		if s := backend.Get(t).Status; s.FirmPercent != floorPercent || s.OverAllocatedPercent < 62 || s.OverAllocatedPercent > 63 {
			return fmt.Errorf("%d%% is Firm and %d%% over-allocated", s.FirmPercent, s.OverAllocatedPercent)
		}
		return nil
	})

	others, own := soft.start(t, streams...), startLoad(t, firm, ofBytes.job(firm, "read"))
	w := observe(20 * time.Second)
	t.Log(soft.volumes[0].Await(h.False(api.ConditionContractMet, api.ReasonBackendBusy)).Message)
	firm.Volume.Await(h.True(api.ConditionContractMet))
	h.Await(t, "the backend to report its load", func() error {
		if load := backend.Get(t).Status.Load; load == nil || load.RealTime < 100*leastUsed || load.RealTimeShare < floorPercent {
			return fmt.Errorf("it is %+v", load)
		}
		return nil
	})
	floored, crowd := own.stop()[0], merge(others.stop()...)
	atLeast(t, "Firm floor attained", floored.rate(w, ofBytes.worth), leastAttained)
	atLeast(t, "backend used", merge(floored, crowd).rate(w, ofBackends(1)), leastUsed)
}
