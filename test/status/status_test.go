//go:build cluster

// Package status checks that what Sluice says of a volume is what its pods find.
package status

import (
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// The volumes keep off node-3, whose agent one test stops.
var backends = h.On(h.Node1, h.Node2)

func awaitOutput(t *testing.T, argv []string, parts ...string) {
	t.Helper()
	var out string
	h.Await(t, fmt.Sprint(argv, " to print ", parts), func() (err error) {
		if out, err = h.TryRun("", argv...); err != nil {
			return err
		}
		return h.Contains(out, parts...)
	})
	t.Log("\n" + out)
}

func sluice(ns *h.Namespace, args ...string) []string {
	return append(append([]string{"bin/sluice"}, args...), "--namespace", ns.Name)
}

func TestAVolumeHangsWithItsAgentAndSaysSo(t *testing.T) {
	t.Parallel()
	ns := h.NewNamespace(t)
	volume := ns.Volume("db", "{size: 64Mi, iops: {reserved: 10}}", backends)
	pod := volume.Pod("user", h.Node3)
	ready := volume.Await(h.True(api.ConditionReady))

	h.Node3.Kill(t, h.Agent)
	pod.Fill(1)
	if now := volume.Await(h.True(api.ConditionReady)); !now.LastTransitionTime.Equal(&ready.LastTransitionTime) {
		t.Errorf("a restart of the agent took Ready from %v to %v", ready, now)
	}

	agent, stopped := h.Node3.PID(t, h.Agent), time.Now()
	resume := func() { _, _ = h.Node3.TryExec("", "kill", "-CONT", agent) } // The kubelet may have replaced it.
	t.Cleanup(resume)
	h.Node3.Exec(t, "kill", "-STOP", agent)
	write := pod.Background("write", "dd if=/dev/zero of=/data/late bs=4k count=1 conv=fsync")
	volume.Await(h.False(api.ConditionReady, api.ReasonAgentAbsent))
	t.Logf("Ready is False after %v", time.Since(stopped))
	volume.Await(h.False(api.ConditionContractMet, api.ReasonAgentAbsent))
	if write.Read(".status") != "" {
		t.Error("the write did not hang")
	}
	metrics := h.Scrape(t, h.Controller.Pods(t)[0])
	for _, kind := range []string{api.ConditionReady, api.ConditionContractMet} {
		h.Must(t, h.Contains(metrics, fmt.Sprintf(`sluice_volume_condition{condition=%q,namespace=%q,persistentvolumeclaim="db",volume=%q} 0`, kind, ns.Name, volume.ID())))
	}
	awaitOutput(t, sluice(ns, "status"), api.ReasonAgentAbsent, "I/O hangs on node-3")

	resume()
	resumed := time.Now()
	write.Wait()
	volume.Await(h.True(api.ConditionReady))
	volume.Await(h.True(api.ConditionContractMet))
	t.Logf("both are True again after %v", time.Since(resumed))
}

func TestResizedMeansThatTheFilesystemHasGrown(t *testing.T) {
	t.Parallel()
	volume := h.NewNamespace(t).Volume("data", "{size: 300Mi, fsType: xfs}", backends)
	volume.Pod("first", h.Node1).Delete()
	volume.AwaitDetached()
	h.Must(t, h.TryPatch(volume.Object(), "{spec: {size: 600Mi}}"))
	h.Await(t, "the replicas to have grown", func() error { return h.Contains(volume.Get().Status.Size.String(), "600Mi") })
	if resized := meta.FindStatusCondition(volume.Get().Status.Conditions, api.ConditionResized); resized.Status != metav1.ConditionUnknown {
		t.Errorf("with no pod to grow the filesystem for, Resized is %v", resized)
	}
	awaitOutput(t, sluice(volume.Namespace, "status"), "the filesystem still has 300Mi")

	pod := volume.Pod("second", h.Node1)
	volume.Await(h.True(api.ConditionResized))
	pod.Sh("fallocate --length 400M /data/large")
}

func TestUsedSpaceIsWhatTheDiskHolds(t *testing.T) {
	t.Parallel()
	volume := h.NewNamespace(t).Volume("data", "{size: 1Gi}", backends)
	volume.Pod("user", h.Node2).Fill(48)
	h.Await(t, "the used space to follow the image", func() error {
		taken, status := int64(0), volume.Get().Status
		for _, name := range []string{"/data.img", "/wal"} {
			info, err := os.Stat(h.Node1.Path(volume.ReplicaDir(backends[0]) + name))
			h.Must(t, err)
			taken += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		if status.Used == nil || max(status.Used.Value()-taken, taken-status.Used.Value()) > 4*h.MiB || status.Storage.UsedBytes < 2*48*h.MiB {
			return fmt.Errorf("the image and the log take %d bytes, and the status has %v and %+v", taken, status.Used, status.Storage)
		}
		return nil
	})
	awaitOutput(t, []string{h.StateDir + "/bin/kubectl", "get", "qosvolumes", "--namespace", volume.Namespace.Name}, "1Gi", volume.Get().Status.Used.String())
}

func TestARefusedClaimIsListedAndExplained(t *testing.T) {
	t.Parallel()
	ns := h.NewNamespace(t)
	ns.Claim("misspelt", ns.Class("{parameters: {bandwith.limit: 10Mi}}"), "32Mi")
	ns.Claim("greedy", ns.Class("{parameters: {bandwidth.reserved: 900Gi}}"), "32Mi")
	awaitOutput(t, sluice(ns, "status"), api.ReasonClaimRefused, `did you mean "bandwidth.limit"`, "greedy: cannot reserve")
	awaitOutput(t, sluice(ns, "explain", "misspelt"), "misspelt is not admitted", `did you mean "bandwidth.limit"`)
}

func TestTheChartRefusesSlips(t *testing.T) {
	t.Parallel()
	for object, hint := range map[string]string{
		"apiVersion: storage.sluice.dev/v1alpha1, kind: QoSVolume, spec: {size: 1Gi, bandwidth: {reserved: 20}}":               "Did you mean 20Mi?",
		"apiVersion: storage.k8s.io/v1, kind: StorageClass, provisioner: csi.sluice.dev, parameters: {availability: '0.9999'}": "Did you mean 99.99?",
	} {
		_, err := h.TryKubectl("---\n{"+object+", metadata: {name: slip}}", "create", "--dry-run=server", "--filename", "-")
		h.Refused(t, err, hint)
		t.Log(err)
	}
}
