//go:build cluster

package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/inspect"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// sluice runs the command line as a plugin of kubectl's.
func sluice(t *testing.T, line string) (string, error) {
	binary, err := filepath.Abs("../../bin/sluice")
	h.Must(t, err)
	path := t.TempDir()
	h.Must(t, os.Symlink(binary, filepath.Join(path, "kubectl-sluice")))
	return h.TryRun("", append([]string{"env", "PATH=" + path, h.StateDir + "/bin/kubectl", "sluice"}, strings.Fields(line)...)...)
}

func sluiceSays(t *testing.T, line string, parts ...string) {
	t.Helper()
	out, err := sluice(t, line)
	h.Must(t, err)
	t.Logf("kubectl sluice %s\n%s", line, out)
	h.Must(t, h.Contains(out, parts...))
}

func TestStatusTopAndExplain(t *testing.T) {
	t.Parallel()
	backends := []h.Backend{h.Node1.RatedBackend(t, 10*h.MiB, 10000), h.Node2.RatedBackend(t, 10*h.MiB, 10000)}
	ns := h.NewNamespace(t).Unbounded()
	in := " -n " + ns.Name
	pod := ns.Volume("busy", "{size: 16Mi, volumeMode: Block, bandwidth: {reserved: 1Mi, limit: 2Mi}}", backends).Pod("fio", h.Node3, h.WithCPU)
	ns.Request("greedy", "{size: 16Mi, bandwidth: {reserved: 9Mi}}", backends).Await(h.False(api.ConditionAdmitted, api.ReasonInsufficientBandwidth))
	load := pod.Background("load", "until [ -e $self.stop ]; do "+pod.FioCommand("--direct=1 --rw=write --bs=64k --size=8M")+" >/dev/null; done")

	h.Await(t, "status to show writes of 64 KiB at the ceiling", func() error {
		out, err := sluice(t, "status busy -o json"+in)
		h.Must(t, err)
		var status inspect.Status
		h.Must(t, json.Unmarshal([]byte(out), &status))
		if d := status.Volumes[0].Delivered; d == nil || math.Abs(d.WriteBytesPerSecond/(2*h.MiB)-1) > 0.1 || math.Abs(d.WritesPerSecond/32-1) > 0.1 {
			return fmt.Errorf("it shows %s", out)
		}
		return nil
	})
	sluiceSays(t, "status"+in, "1Mi/s to 2Mi/s", "2/2", "greedy: cannot reserve 9Mi/s")
	h.RunUntil(t, func(frames string) error {
		if n := strings.Count(frames, "BACKEND"); n < 2 {
			return fmt.Errorf("top drew %d frames:\n%s", n, frames)
		}
		return h.Contains(frames, ns.Name+"/busy", backends[0].Name)
	}, "bin/sluice", "top", "-A", "--interval=500ms")
	load.Stop()

	sluiceSays(t, "explain busy"+in, "has a replica: InSync", "does not match backendSelector")
	sluiceSays(t, "explain greedy"+in, "greedy is not admitted", "has 8Mi/s free, and a replica needs 9Mi/s")
	h.Must(t, h.Contains(h.Run(t, "bin/sluice", "__complete", "explain", "-n", ns.Name, "gr"), "greedy\n:"))
	_, err := sluice(t, "explain absent"+in)
	h.Refused(t, err, `no volume "absent" in the namespace `+ns.Name)

	_, err = sluice(t, "status --as tenant"+in)
	h.Refused(t, err, "you lack the rights", "qosvolumes")
	_, err = h.TryKubectl("", "create", "rolebinding", "tenant", "--clusterrole=view", "--user=tenant", "-n", ns.Name)
	h.Must(t, err)
	h.Await(t, "the tenant's rights", func() error { _, err := sluice(t, "status --as tenant"+in); return err })
	sluiceSays(t, "status --as tenant"+in, "1Mi/s to 2Mi/s", "delivered rates are left out")
	sluiceSays(t, "explain greedy --as tenant"+in, "cannot reserve 9Mi/s", "the backends are left out")
	_, err = sluice(t, "doctor --as tenant")
	h.Refused(t, err, "you lack the rights")
}

// It is not parallel, since other tests break backends on purpose.
func TestDoctor(t *testing.T) {
	sluiceSays(t, "doctor", "node-3\n", "agent, keeper, driver, kernel, fuse, loop, ext4, xfs, cgroups, kubelet-folder, state-folder, network, backend/node-1")

	b := h.Node2.NewBackend(t, "/mnt/absent", "{}")
	b.Await(t, h.False(api.ConditionReady, api.ReasonPathMissing))
	_, err := sluice(t, "doctor")
	h.Refused(t, err, "backend/"+b.Name+": PathMissing", "\n           Make the folder", "checks failed: 1;")
	t.Log(err)
	sluiceSays(t, "doctor node-1", "backend/node-1")
}
