//go:build cluster

package harness

import (
	"fmt"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// AwaitSettled waits for a backend's measured figures, which takes an idle machine, and returns its status.
func (b Backend) AwaitSettled(t *testing.T) (status api.StorageBackendStatus) {
	t.Helper()
	Await(t, "the figures of "+b.Name+" to settle", func() error {
		if status = b.Get(t).Status; status.Measured == nil || !status.Measured.Settled {
			return fmt.Errorf("they are %+v", status.Measured)
		}
		return nil
	})
	return status
}

// Probes counts those that the running agent of a backend's node has made.
func (b Backend) Probes(t *testing.T) (count int) {
	t.Helper()
	for _, pod := range Agent.Pods(t) {
		if pod.Spec.NodeName == string(b.Node) {
			log, err := TryKubectl("", "--namespace", SystemNamespace, "logs", pod.Name)
			Must(t, err)
			count += strings.Count(log, "probed a device")
		}
	}
	return count
}
