//go:build cluster

package readers

import (
	"fmt"
	"testing"

	corev1 "k8s.io/api/core/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestAWriterAndReadersTakeTurns(t *testing.T) {
	t.Parallel()
	volume := h.NewNamespace(t).Volume("data", "{size: 32Mi, accessMode: ReadOnlyMany}", h.On(h.Node1, h.Node2))
	writer := volume.Pod("writer", h.Node1)
	readers := requestReaders(volume, h.Nodes...)
	sum := writer.Fill(dataMiB)
	expectWaiting(t, readers[0], "waiting for pod writer on this node")
	expectWaiting(t, readers[2], "waiting for node node-1")
	writer.Delete()
	expectAll(readers, dataMiB, sum)
	_, err := readers[0].TrySh("touch /data/more")
	h.Refused(t, err, "Read-only file system")

	writer = volume.RequestPod("second-writer", h.Node1)
	expectWaiting(t, writer, "pod reader-1 on this node", "persistentVolumeClaim.readOnly")
	readers[0].Delete()
	expectWaiting(t, writer, "nodes node-2, node-3")
	expectAll(readers[1:], dataMiB, sum)
	deleteAll(t, readers[1:])
	writer.AwaitReady()
	writer.Expect(dataMiB, sum)
}

func TestAPlainClaimIsReadOnceItHasBeenFilled(t *testing.T) {
	t.Parallel()
	ns := h.NewNamespace(t)
	class := ns.Class(`{parameters: {fsType: xfs, replicas.min: "1", backendSelector.matchLabels.test.sluice.dev/backend: node-2}}`)
	volume := ns.Claim("data", class, "300Mi", corev1.ReadWriteOnce, corev1.ReadOnlyMany)
	volume.ID()
	readers := requestReaders(volume, h.Node2, h.Node3)
	expectWaiting(t, readers[0], "never been filled")
	expectAll(readers, dataMiB, fill(volume, dataMiB))
	if mode := volume.Get().Spec.AccessMode; mode != corev1.ReadOnlyMany {
		t.Errorf("the QoSVolume is %s", mode)
	}
}

func TestAReaderWithNoRoomStartsOnceThereIsSome(t *testing.T) {
	t.Parallel()
	backend := h.Node2.RatedBackend(t, backendBandwidth, backendIOPS)
	const floor = backendBandwidth * 4 / 10
	volume := h.NewNamespace(t).Unbounded().Volume("data", fmt.Sprintf(
		"{size: %dMi, volumeMode: Block, accessMode: ReadOnlyMany, replicas: {min: 1, max: 1}, bandwidth: {reserved: %d}}", dataMiB, floor), []h.Backend{backend})
	awaitReserved := func(floors int64) {
		t.Helper()
		h.Await(t, fmt.Sprintf("%d floors to be reserved", floors), func() error {
			if reserved := backend.Get(t).Status.Reserved; reserved == nil || reserved.Bandwidth.Value() != floors*floor {
				return fmt.Errorf("reserved are %+v", reserved)
			}
			return nil
		})
	}
	sum := fill(volume, dataMiB)
	readers := requestReaders(volume, h.Node1, h.Node2)
	expectAll(readers, dataMiB, sum)
	awaitReserved(2)
	_, err := readers[0].TrySh("dd if=/dev/zero of=/dev/data bs=4k count=1 oflag=direct")
	h.Refused(t, err, "/dev/data")

	late := volume.RequestPod("late", h.Node3, h.ReadOnly)
	expectWaiting(t, late, "waiting for room", backend.Name)
	readers[0].Delete()
	expectAll([]*h.Pod{late}, dataMiB, sum)
	awaitReserved(2)
	deleteAll(t, []*h.Pod{readers[1], late})
	awaitReserved(0)
}

func TestReadersFollowAWriterWhoseNodeDied(t *testing.T) {
	volume := h.NewNamespace(t).Volume("data", "{size: 32Mi, accessMode: ReadOnlyMany}", h.On(h.Node1, h.Node2))
	victim := h.Node3
	writer := volume.Pod("writer", victim)
	// The file is new, so only the journal knows of it.
	sum := writer.Fill(dataMiB)
	victim.Stop(t)
	writer.Abandon()

	readers := requestReaders(volume, h.Node1, h.Node2)
	expectAll(readers, dataMiB, sum)
	volume.AwaitEvent(volume.Name, "TakenOver", string(victim))
	awaitPlacement(t, volume, "only the readers to be left", func(p *api.VolumePlacement) bool {
		return len(p.Status.Requests) == len(readers) && p.Status.SealedEpoch == p.Status.WriteEpoch
	})

	h.Node2.Kill(t, h.Agent)
	expectAll(readers, dataMiB, sum)
	if restarts := readers[1].Get().Status.ContainerStatuses[0].RestartCount; restarts > 0 {
		t.Errorf("a reader restarted %d times with its agent", restarts)
	}
}
