//go:build cluster

package contracts

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// slowDown holds the node's agent to so many writes a second on the disk of its default backend, until restore is called.
func slowDown(t *testing.T, node h.Node, iops int) (restore func()) {
	t.Helper()
	limit := func(v1, v2 string) {
		node.Exec(t, "bash", "-ec", `disk=$(stat --format %Hd:%Ld "$2")
			[ ! -e /sys/dev/block/$disk/partition ] || disk=$(</sys/dev/block/$disk/../dev)
			group=$(awk -F: '$2 == "blkio" { print $3 }' /proc/$1/cgroup)
			if [ -n "$group" ]; then
				echo "$disk $3" >/sys/fs/cgroup/blkio$group/blkio.throttle.write_iops_device
			else
				echo "$disk wiops=$4" >/sys/fs/cgroup$(cut -d: -f3 /proc/$1/cgroup)/io.max
			fi`, "bash", node.PID(t, h.Agent), node.Backend().Path, v1, v2)
	}
	limit(strconv.Itoa(iops), strconv.Itoa(iops))
	restore = sync.OnceFunc(func() { limit("0", "max") })
	t.Cleanup(restore)
	return restore
}

func TestAMissedContractIsNeverShownAsMet(t *testing.T) {
	// The engine judges once a second, and its word then passes through the controller.
	const missedFor, reportedAfter = 10, 2
	pod := requestRaw(newNamespace(t).Unbounded(), "writer", 256, h.Node1)
	fill(pod)
	w := newWriter(t, pod)
	startFio(t, committing, pod)
	restore := slowDown(t, h.Node3, int(w.floor))
	writesInACommit := 1 / median([]float64{w.attained(), w.attained(), w.attained()})
	restore()
	for _, part := range []float64{0.8, 0.1} {
		t.Run(fmt.Sprint("slowed to ", part), func(t *testing.T) {
			pod.Volume.Await(h.True(api.ConditionContractMet))
			atLeast(t, "floor attained before", median([]float64{w.attained(), w.attained(), w.attained()}), 0.95)
			restore := slowDown(t, h.Node3, int(writesInACommit*part*w.floor))
			var seconds []float64
			falseAfter := 0
			for len(seconds) < missedFor+reportedAfter+5 {
				seconds = append(seconds, w.attained())
				met := meta.FindStatusCondition(pod.Volume.Get().Status.Conditions, api.ConditionContractMet)
				if met.Status == "False" && falseAfter == 0 {
					falseAfter = len(seconds)
					t.Logf("after %d s: %s: %s", falseAfter, met.Reason, met.Message)
					h.Must(t, h.Contains(met.Message, h.Node3.Backend().Name))
				}
				if met.Status != "False" && len(seconds) >= missedFor+reportedAfter {
					t.Errorf("after %d s ContractMet is %s", len(seconds), met.Status)
				}
			}
			t.Logf("the floor attained, by the second: %.2f", seconds)
			atLeast(t, "floor missed in every second, by", 1-slices.Max(seconds[1:]), 0.1)
			restore()
			pod.Volume.Await(h.True(api.ConditionContractMet))
		})
	}

	t.Run("latency", func(t *testing.T) {
		apply(t, pod.Volume, "{iops: null, latency: {percentile: 95, within: 20ms}}")
		pod.Volume.Await(h.True(api.ConditionContractMet))
		// Each write is answered by a quicker replica, so only the flushes are late.
		restore := slowDown(t, h.Node3, 40)
		took := h.Await(t, "the late flushes to show", func() error {
			return h.Contains(fmt.Sprint(pod.Volume.Get().Status.Conditions), api.ReasonLatencyMissed)
		})
		missed := pod.Volume.Await(h.False(api.ConditionContractMet, api.ReasonLatencyMissed))
		t.Logf("after %.0f s: %s", took.Seconds(), missed.Message)
		h.Must(t, h.Contains(missed.Message, h.Node3.Backend().Name))
		if took.Seconds() > missedFor+reportedAfter {
			t.Errorf("the limit is %d s", missedFor+reportedAfter)
		}
		restore()
		pod.Volume.Await(h.True(api.ConditionContractMet))
	})
}
