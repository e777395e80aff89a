//go:build cluster

package readers

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

const (
	mostMemory    = 500 * h.MiB
	mostCPU       = 0.05
	volumesPerPod = 10
)

// The limits are for 100 volumes, which only -soak attaches. Each is ext4, is
// written once, and has a replica on the node and one on another.
func TestIdleVolumesCostLittle(t *testing.T) {
	pods, window := 1, 5*time.Second
	if *soak {
		pods, window = 10, time.Minute
	}
	const node = h.Node1
	node.Backend().AwaitSettled(t)
	ns := h.NewNamespace(t)
	var users []*h.Pod
	for i := range pods {
		users = append(users, requestPodOfVolumes(ns, fmt.Sprint("idle-", i), node))
	}
	for _, pod := range users {
		pod.AwaitReady()
		pod.Sh("for folder in /data*; do head -c 1M /dev/urandom >$folder/file; sync -f $folder; done")
	}

	// The writes are accounted within two minutes, and that is the last request that they cause.
	if *soak {
		for _, pod := range users {
			h.Await(t, "the writes to be accounted", func() error {
				if usage := pod.Volume.Placement().Status.Usage; usage == nil {
					return fmt.Errorf("%s has no usage", pod.Volume.Name)
				}
				return nil
			})
		}
	}
	var before, after cost
	h.Await(t, "a while with no request for a volume, and no probe of the disk", func() error {
		probes := node.Backend().Probes(t)
		before = costOf(t, node)
		time.Sleep(window)
		if after = costOf(t, node); after.requests != before.requests {
			return fmt.Errorf("there were %.0f", after.requests-before.requests)
		} else if node.Backend().Probes(t) != probes {
			return errors.New("there was a probe")
		}
		return nil
	})
	cpu := (after.cpuSeconds - before.cpuSeconds) / after.at.Sub(before.at).Seconds()
	t.Logf("%d idle volumes take %.0f MiB and %.1f%% of a core over %v", pods*volumesPerPod, after.memory/h.MiB, 100*cpu, window)
	if after.memory > mostMemory || cpu > mostCPU {
		t.Errorf("want under %d MiB and %.0f%%", mostMemory/h.MiB, 100*mostCPU)
	}
}

func requestPodOfVolumes(ns *h.Namespace, name string, node h.Node) *h.Pod {
	var volumes []*h.Volume
	for i := range volumesPerPod {
		volumes = append(volumes, ns.Request(fmt.Sprint(name, "-", i), "{size: 16Mi}", h.On(node, h.Node2)))
	}
	for _, v := range volumes {
		v.ID()
	}
	return volumes[0].RequestPod(name, node, func(spec *corev1.PodSpec) {
		for i, v := range volumes[1:] {
			spec.Volumes = append(spec.Volumes, corev1.Volume{Name: v.Name, VolumeSource: corev1.VolumeSource{
				PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: v.Name}}})
			spec.Containers[0].VolumeMounts = append(spec.Containers[0].VolumeMounts,
				corev1.VolumeMount{Name: v.Name, MountPath: fmt.Sprint(h.MountPath, i)})
		}
	})
}

// cost is what a node's agent and keeper, with their supervisors and children, have used so far.
type cost struct {
	at                 time.Time
	memory, cpuSeconds float64
	// requests counts those of the whole cluster for VolumePlacements, watches apart.
	requests float64
}

func costOf(t *testing.T, node h.Node) (c cost) {
	t.Helper()
	number := func(text string) float64 {
		n, err := strconv.ParseFloat(text, 64)
		h.Must(t, err)
		return n
	}
	metrics, err := h.TryKubectl("", "get", "--raw", "/metrics")
	h.Must(t, err)
	for line := range strings.Lines(metrics) {
		if h.Contains(line, "apiserver_request_total{", `resource="volumeplacements"`) == nil && !strings.Contains(line, `verb="WATCH"`) {
			c.requests += number(strings.TrimSpace(line[strings.LastIndex(line, " "):]))
		}
	}
	if c.requests == 0 {
		t.Fatal("the API server's metrics count no request for a placement")
	}

	for _, component := range []h.Component{h.Agent, h.Keeper} {
		pid := node.PID(t, component)
		// After the name come the parent at 1, and the clock ticks of the process and its children from 11 to 14.
		stat := func(pid string) []string {
			_, rest, _ := strings.Cut(node.Exec(t, "cat", "/proc/"+pid+"/stat"), ") ")
			return strings.Fields(rest)
		}
		for _, pid := range []string{pid, stat(pid)[1]} {
			for _, ticks := range stat(pid)[11:15] {
				c.cpuSeconds += number(ticks) / 100
			}
			c.memory += 1024 * number(strings.Fields(node.Exec(t, "grep", "^VmRSS:", "/proc/"+pid+"/status"))[1])
		}
	}
	c.at = time.Now()
	return c
}
