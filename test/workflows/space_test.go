//go:build cluster

package workflows

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// leaveFree lowers the capacity of a node's backend until the test ends.
func leaveFree(t *testing.T, n h.Node, bytes int64) {
	t.Helper()
	b := n.Backend().Get(t)
	stated := "null"
	if b.Spec.Capacity != nil {
		stated = b.Spec.Capacity.String()
	}
	t.Cleanup(func() { h.Must(t, h.TryPatch(n.Backend().Object(), "{spec: {capacity: "+stated+"}}")) })
	// Under a stated capacity, what is there counts by its sizes.
	b.Spec.Capacity = b.Status.Capacity
	h.Must(t, h.TryPatch(n.Backend().Object(), fmt.Sprintf("{spec: {capacity: %d}}", int64(admission.Room(b, "").Stored)+bytes)))
}

func TestSoakVolumesOfThreeTimesTheFreeSpace(t *testing.T) {
	const scratch, fitOnEach = 64 * h.MiB, 2
	// The jobs keep off any node on which another test has left a backend.
	var backends api.StorageBackendList
	h.List(t, &backends)
	var nodes []string
	for _, n := range h.Nodes {
		if !slices.ContainsFunc(backends.Items, func(b api.StorageBackend) bool { return b.Spec.Disk.Node == string(n) && b.Name != string(n) }) {
			leaveFree(t, n, fitOnEach*scratch)
			nodes = append(nodes, string(n))
		}
	}
	confined := strings.NewReplacer("{spec: {", fmt.Sprintf(`{spec: {affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution:
      {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [%s]}]}]}}}, `, strings.Join(nodes, ", ")))
	fit := fitOnEach * len(nodes)
	pipelines := 3 * fit
	l, d := newLab(t), newDoorman(t, nil)
	w := l.submit(confined.Replace(fmt.Sprintf(`
pipelines: %d
volumes: [{name: work, size: %d, scratch: {}}]
jobs:
- {name: fill, mounts: {work: /scratch}, template: %s}
- {name: count, parents: [fill], mounts: {work: /scratch}, template: %s}`, pipelines, scratch,
		template(d.knock("fill"), "head -c 40M /dev/urandom >>/scratch/data"),
		template(d.knock("count"), `{ echo "$PIPELINE"; wc -c </scratch/data; } >>/scratch/out.txt`),
	)) + extractOut)

	most := 0
	w.await("its end", func(s api.WorkflowStatus) bool {
		held := 0
		for _, p := range l.placements() {
			if len(p.Spec.Replicas) > 0 {
				held++
			}
		}
		most = max(most, held)
		return ended(s)
	})
	if status := w.complete(); status.Reruns != 0 || most != fit {
		t.Errorf("%d jobs ran again, and it held up to %d volumes where %d fit", status.Reruns, most, fit)
	}
	for p := range pipelines {
		l.expect(p, fmt.Sprintf("%d\n%d\n", p, 40*h.MiB))
		if fills, counts := d.count(p, "fill"), d.count(p, "count"); fills != 1 || counts != 1 {
			t.Errorf("pipeline %d ran its jobs %d and %d times", p, fills, counts)
		}
	}
}

func TestDeletingARunningWorkflowFreesEverything(t *testing.T) {
	t.Parallel()
	l, d := newLab(t), newDoorman(t, func(visit) bool { return true })
	l.putGenomes(1, 1, 10_000)
	w := l.submit(search(1, template(align, d.knock("align")), template(rank)))
	d.await("align", 1)
	w.delete()
	l.awaitNoStorage()
	h.Await(t, "its objects to go", func() error {
		if left := l.kubectl("get", "jobs,pods,pvc,qosvolumes", "--output", "name"); left != "" {
			return fmt.Errorf("these are left: %s", left)
		}
		return nil
	})
}
