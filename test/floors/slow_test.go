//go:build cluster

package floors

import (
	"os"
	"sync"
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// slowDown makes a filesystem take writes only in brief moments, by freezing
// and thawing it, until restore is called.
func slowDown(t *testing.T, node h.Node, mount string) (restore func()) {
	t.Helper()
	flag := node.Folder(t) + "/slow"
	h.Must(t, os.WriteFile(node.Path(flag), nil, 0o644))
	ended := make(chan error, 1)
	go func() {
		// The loop ends by itself, and thawed, even if the test is killed.
		_, err := node.TryExec("", "bash", "-ec", `while [ -e "$1" ] && ((SECONDS < 120)); do
			fsfreeze --freeze "$2"; sleep 0.5; fsfreeze --unfreeze "$2"; sleep 0.02
		done`, "bash", flag, mount)
		ended <- err
	}()
	restore = sync.OnceFunc(func() {
		h.Must(t, os.Remove(node.Path(flag)))
		h.Must(t, <-ended)
	})
	t.Cleanup(restore)
	return restore
}

func TestSlowedBackendIsNamed(t *testing.T) {
	t.Parallel()
	const within = 30 * time.Second
	disk := h.Node3.Disk(t, "128M")
	backend := newBackend(t, h.Node3, disk, 90)
	ns := h.NewNamespace(t).Unbounded()
	volume := requestRaw(ns, "data", workingMiB, reserved(bandwidthFloor), backend)
	pod := volume.Pod("writer", h.Node1, withCPU)
	met := h.True(api.ConditionContractMet)
	met.Reason = api.ReasonMet
	volume.Await(met)
	own := startLoad(t, pod, ofBytes.job(pod, "write"))
	healthy := observe(3 * time.Second)

	slowed := time.Now()
	restore := slowDown(t, h.Node3, disk)
	breach := volume.Await(h.False(api.ConditionContractMet, api.ReasonBackendSlow))
	slow := window{slowed, time.Since(slowed)}
	t.Logf("after %v: %s", slow.length.Round(100*time.Millisecond), breach.Message)
	h.Must(t, h.Contains(breach.Message, backend.Name))
	ns.AwaitEvent(volume.Name, "ContractMissed", backend.Name, "slower")
	checkAttainmentMetrics(t, pod, false)

	// What the disk does not deliver is not promised again.
	t.Log(backend.Await(t, h.False(api.ConditionReservationsCovered, api.ReasonBackendSlow)).Message)
	late := requestRaw(ns, "late", crowdMiB, reserved(2*h.MiB), backend)
	t.Log(late.Await(h.False(api.ConditionAdmitted, api.ReasonInsufficientBandwidth)).Message)

	restore()
	restored := time.Now()
	volume.Await(met)
	recovery := window{restored, time.Since(restored)}
	t.Logf("ContractMet was True %v after the disk recovered", recovery.length.Round(100*time.Millisecond))
	checkAttainmentMetrics(t, pod, true)
	requests := own.stop()[0]
	backend.Await(t, h.True(api.ConditionReservationsCovered))
	late.Await(h.True(api.ConditionAdmitted))

	if max(slow.length, recovery.length) > within {
		t.Errorf("the limit is %v each way", within)
	}
	atLeast(t, "floor attained before", requests.rate(healthy, ofBytes.worth), leastAttained)
	atLeast(t, "floor missed while slowed", 1-requests.rate(slow, ofBytes.worth), 1-leastAttained)
	atLeast(t, "floor attained after", requests.rate(recovery, ofBytes.worth), leastAttained)
}

func checkAttainmentMetrics(t *testing.T, pod *h.Pod, wantMet bool) {
	t.Helper()
	met := pod.Metric("sluice_volume_contract_met")
	attainment := pod.Metric("sluice_volume_floor_attainment_ratio")
	owed := pod.Metric("sluice_volume_floor_owed_seconds_total")
	short := pod.Metric("sluice_volume_floor_short_seconds_total")
	t.Logf("metrics: met %g, attainment %.2f, %.1f s owed, %.1f s short", met, attainment, owed, short)
	if (met == 1) != wantMet || (attainment >= 0.9) != wantMet || short <= 0 || short >= owed {
		t.Errorf("they should show that the floor was missed for a time, and that met is now %t", wantMet)
	}
}
