//go:build cluster

// Package recover_test destroys the local cluster, and brings its volumes back in a new one on the same disks.
package recover_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/sluice-storage/sluice/cli/recovery"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// tryRecover returns the report, and an error unless the exit status is 0.
func tryRecover(t *testing.T, args ...string) (report recovery.Report, err error) {
	t.Helper()
	out, err := h.TryRun("", append([]string{"bin/sluice", "recover", "-o", "json"}, args...)...)
	if json.Unmarshal([]byte(out), &report) != nil {
		t.Fatalf("sluice recover %q printed no report: %v", args, err)
	}
	t.Logf("sluice recover %q:\n%s", args, report.Text())
	return report, err
}

func mustRecover(t *testing.T, args ...string) recovery.Report {
	t.Helper()
	report, err := tryRecover(t, args...)
	h.Must(t, err)
	return report
}

// has returns an error unless a volume is in a state, with a message that holds all the parts.
func has(report recovery.Report, id string, state recovery.State, parts ...string) (recovery.Volume, error) {
	i := slices.IndexFunc(report.Volumes, func(v recovery.Volume) bool { return v.Volume == id })
	if i < 0 || report.Volumes[i].State != state {
		return recovery.Volume{}, fmt.Errorf("%s is not %s in:\n%s", id, state, report.Text())
	}
	return report.Volumes[i], h.Contains(report.Volumes[i].Message, parts...)
}

func want(t *testing.T, report recovery.Report, id string, state recovery.State, parts ...string) {
	t.Helper()
	_, err := has(report, id, state, parts...)
	h.Must(t, err)
}

// fill writes to a volume in a pod of its own, and returns the checksum.
func fill(v *h.Volume, on h.Node) string {
	pod := v.Pod("writer-"+v.Name, on)
	defer pod.Delete()
	return pod.Fill(4)
}

func expect(v *h.Volume, on h.Node, sum string, options ...h.PodOption) {
	pod := v.Pod("reader-"+v.Name, on, options...)
	defer pod.Delete()
	pod.Expect(4, sum)
}

// withoutController are the nodes that can be powered off while the controller goes on.
func withoutController(t *testing.T) []h.Node {
	pods := h.Controller.Pods(t)
	return slices.DeleteFunc(slices.Clone(h.Nodes), func(n h.Node) bool { return pods[0].Spec.NodeName == string(n) })
}
