//go:build cluster

package snapshots

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestSnapshotOutlivesItsVolumeAndItsBackend(t *testing.T) {
	t.Parallel()
	backends := newBackends(t, "1Gi", "100Mi", h.Nodes...)
	ns := h.NewNamespace(t)
	volume := ns.Volume("data", "{size: 64Mi}", backends)
	writer := volume.Pod("writer", h.Node1)
	sum := writer.Fill(8)
	writer.Sh("echo not flushed >/data/note")
	snapshot := volume.Snapshot("before")
	writer.Fill(8)
	snapshot.AwaitReady()
	writer.Delete()
	placement := volume.Placement()
	h.Delete(t, volume.Object())
	h.AwaitGone(t, placement)

	first := snapshot.Stored.InSync()[0]
	i := slices.IndexFunc(backends, func(b h.Backend) bool { return b.Name == first })
	drained, others := backends[i], slices.Delete(slices.Clone(backends), i, i+1)
	h.Must(t, h.TryPatch(drained.Object(), "{spec: {drain: true}}"))
	drained.AwaitEmpty(t)
	snapshot.Stored.AwaitInSync(others)
	h.Must(t, snapshot.Stored.TryCompareImages(others))

	small := snapshot.Restore("small", "size: 32Mi", others)
	restored := snapshot.Restore("large", "size: 256Mi, replicas: {min: 1}, iops: {limit: 5000}", others)
	shared := snapshot.Restore("shared", "size: 128Mi, accessMode: ReadOnlyMany", others)
	t.Log(ns.AwaitEvent("small", "ProvisioningFailed", fmt.Sprint(32*h.MiB), fmt.Sprint(64*h.MiB)))
	h.Delete(t, small.Object())
	restored.ID()
	shared.ID()
	pods := []*h.Pod{restored.RequestPod("user", h.Node2), shared.RequestPod("reader-1", h.Node1, h.ReadOnly), shared.RequestPod("reader-3", h.Node3, h.ReadOnly)}
	// The restores need it no more.
	snapshot.Delete()
	for _, pod := range pods {
		pod.AwaitReady()
		pod.Expect(8, sum)
		h.Must(t, h.Contains(pod.Sh("cat /data/note"), "not flushed"))
		expectRoom(t, pod, 100)
	}
	if contract := restored.Placement().Spec.Contract; contract.IOPS.Limit != 5000 || len(restored.InSync()) != 1 {
		t.Errorf("the restore has %+v, on %v", contract, restored.InSync())
	}
}

func TestCloneMountsBesideItsSource(t *testing.T) {
	t.Parallel()
	ns := h.NewNamespace(t)
	source := ns.Volume("source", "{size: 300Mi, fsType: xfs}", h.On(h.Nodes...)).Pod("source", h.Node3)
	before := source.Fill(8)
	clone := ns.Volume("clone", "{size: 600Mi, dataSource: {kind: PersistentVolumeClaim, name: source}}", h.On(h.Nodes...))
	after := source.Fill(8)

	pod := clone.Pod("clone", h.Node3)
	h.Must(t, h.Contains(pod.Sh("stat --file-system --format %T /data"), "xfs"))
	expectRoom(t, pod, 500)
	pod.Expect(8, before)
	pod.Fill(8)
	source.Expect(8, after)
}

func TestNoRoomForASnapshotOrForGrowth(t *testing.T) {
	t.Parallel()
	backends := newBackends(t, "100Mi", "100Mi", h.Node1, h.Node2)
	ns := h.NewNamespace(t)
	volume := ns.Volume("data", "{size: 64Mi, volumeMode: Block}", backends)
	pod := volume.Pod("user", h.Node2)
	sum := pod.Fill(4)

	snapshot := volume.RequestSnapshot("too-much")
	resize(t, claimOf(volume), 128)
	refusal := snapshot.Await("to be refused", func(s h.SnapshotStatus) bool { return h.Contains(s.Error.Message, "64Mi", "36Mi") == nil })
	t.Log(refusal.Error.Message)
	t.Log(ns.AwaitEvent(volume.Name, "VolumeResizeFailed", "128Mi", "100Mi"))
	snapshot.Delete()
	if p := volume.Placement(); room(t, pod) != 64 || len(p.Spec.Cuts)+len(p.Status.Cuts) > 0 {
		t.Errorf("the volume has %v, and the snapshot points %v", &p.Spec.Size, p.Spec.Cuts)
	}
	pod.Expect(4, sum)

	// A claim can take back what it asked for.
	resize(t, claimOf(volume), 96)
	awaitSize(t, volume, 96)
	expectRoom(t, pod, 96)
}

func TestSoakPauseWhateverTheSize(t *testing.T) {
	const longestPause = time.Second
	for _, size := range []string{"64Mi", "1Ti"} {
		t.Run(size, func(t *testing.T) {
			backends := newBackends(t, "8Ti", "200Mi", h.Node1, h.Node2)
			volume := h.NewNamespace(t).Volume("data", fmt.Sprintf("{size: %s, volumeMode: Block}", size), backends)
			pod := volume.Pod("writer", h.Node3, h.WithCPU)
			began := time.Now()
			pause := underFio(t, pod, func() {
				for i := range 3 {
					volume.Snapshot(fmt.Sprint("snapshot-", i)).AwaitReady()
				}
			})
			t.Logf("three snapshots of %s took %v, and the longest request %v", size, time.Since(began).Round(time.Second), pause.Round(time.Millisecond))
			if pause > longestPause {
				t.Errorf("the limit is %v", longestPause)
			}
		})
	}
}

func TestSoakAgentsKilledInMidCopy(t *testing.T) {
	const size = 128
	backends := newBackends(t, "1Gi", "24Mi", h.Node1, h.Node2)
	volume := h.NewNamespace(t).Volume("data", fmt.Sprintf("{size: %dMi, volumeMode: Block}", size), backends)
	writer := volume.Pod("writer", h.Node3)
	sum := writer.Fill(size)
	t.Cleanup(func() { h.AwaitHealthy(t) })
	killAgents := func(of string) {
		h.Await(t, "the copy into "+of+" to begin", func() error {
			p, err := h.TryGet[api.VolumePlacement]("", of)
			if err == nil && (p.Status.Holder == nil || p.Spec.Source.Cut == nil) {
				return fmt.Errorf("its status is %+v", p.Status)
			}
			return err
		})
		for _, node := range h.Nodes {
			node.Kill(t, h.Agent)
		}
		p, err := h.TryGet[api.VolumePlacement]("", of)
		if err != nil || p.Status.Contents != api.ContentsFilling {
			t.Fatalf("the copy ended before the agents did (%v); slow the backends", err)
		}
	}

	snapshot := volume.Snapshot("before")
	overwrite := writer.Background("overwrite", fmt.Sprintf("dd if=/dev/urandom of=%s bs=1M count=%d iflag=fullblock oflag=direct conv=fsync", h.DevicePath, size))
	killAgents(snapshot.Stored.ID())
	overwrite.Wait()
	restored := snapshot.Restore("restored", fmt.Sprintf("size: %dMi, volumeMode: Block", size), backends)
	h.Must(t, snapshot.Stored.TryCompareImages(backends))
	killAgents("pvc-" + string(awaitClaim(t, restored).UID))
	restored.Pod("reader", h.Node1).Expect(size, sum)
}

// The copy takes longer than a call that sees no progress would wait.
func TestSoakLongCopyNeitherFailsNorLeaks(t *testing.T) {
	const size, shortCall = 96, 30 * time.Second
	fast, slow := newBackends(t, "1Gi", "100Mi", h.Node1), newBackends(t, "1Gi", "2Mi", h.Node2, h.Node3)
	ns := h.NewNamespace(t)
	spec := fmt.Sprintf("size: %dMi, volumeMode: Block, replicas: {min: 1}", size)
	sum := ns.Volume("source", "{"+spec+"}", fast).Pod("writer", h.Node1).Fill(size)
	spec = "{" + spec + ", dataSource: {kind: PersistentVolumeClaim, name: source}}"
	began := time.Now()
	kept, dropped := ns.Request("kept", spec, slow[:1]), ns.Request("dropped", spec, slow[1:])

	dropped.Await(h.False(api.ConditionReady, api.ReasonFilling))
	h.Delete(t, dropped.Object())
	slow[1].AwaitEmpty(t)

	kept.ID()
	if took := time.Since(began); took < shortCall {
		t.Fatalf("the copy took only %v; slow the backend", took)
	}
	if events := h.Run(t, h.StateDir+"/bin/kubectl", "--namespace", ns.Name, "events", "--for", "pvc/kept"); strings.Contains(events, "Warning") {
		t.Error(events)
	}
	h.Must(t, h.TryPatch(slow[0].Object(), "{spec: {bandwidth: 100Mi}}"))
	kept.Pod("reader", h.Node2).Expect(size, sum)
}
