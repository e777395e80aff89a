//go:build cluster

// Package restore puts etcd back to a backup, from under volumes that have been written since.
package restore

import (
	"fmt"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

var pair = h.On(h.Node1, h.Node2)

// write ends its pod, and returns the checksum of the four mebibytes that it has flushed.
func write(volume *h.Volume, node h.Node) string {
	pod := volume.Pod("writer", node)
	sum := pod.Fill(4)
	pod.Delete()
	volume.AwaitDetached()
	return sum
}

func awaitChecked(t *testing.T, volume *h.Volume, epoch int64) {
	t.Helper()
	h.Await(t, "the record of "+volume.Name+" to come forward", func() error {
		if s := volume.Placement().Status; s.InDoubt || s.Epoch < epoch || s.Contents != api.ContentsInUse {
			return fmt.Errorf("it is %+v", s)
		}
		return nil
	})
}

func TestAVolumeThatWasBlankIsNotFormattedAgain(t *testing.T) {
	ns := h.NewNamespace(t)
	wanted, idle := ns.Volume("wanted", "{size: 64Mi}", pair), ns.Volume("idle", "{size: 64Mi}", pair)
	backup := h.BackUpEtcd(t)
	sum := write(wanted, h.Node3)
	write(idle, h.Node1)
	epoch := idle.Placement().Status.Epoch

	backup.RestoreAndRestart(t, h.Nodes...)
	wanted.Pod("reader", h.Node3).Expect(4, sum)
	awaitChecked(t, idle, epoch)
}

// The node with the newest data comes back last, and the stale one must not serve meanwhile.
func TestAStaleReplicaDoesNotWin(t *testing.T) {
	volume := h.NewNamespace(t).Volume("data", "{size: 64Mi}", pair)
	write(volume, h.Node3)
	backup := h.BackUpEtcd(t)
	h.Node2.Stop(t)
	sum := write(volume, h.Node3)
	volume.AwaitInSync(h.On(h.Node1))

	backup.RestoreAndRestart(t, h.Node2, h.Node3)
	reader := volume.RequestPod("reader", h.Node2)
	volume.AwaitEvent(volume.Name, "WaitingForMembers", "node-1", "--accept-loss")
	h.Node1.Start(t)
	reader.AwaitReady()
	reader.Expect(4, sum)
	volume.AwaitInSync(pair)
	reader.Delete()
	volume.AwaitDetached()
	h.Must(t, volume.TryCompareImages(pair))
}

func TestAVolumeThatWasDeletedDoesNotComeBackEmpty(t *testing.T) {
	volume := h.NewNamespace(t).Volume("data", "{size: 64Mi}", pair)
	write(volume, h.Node1)
	backup, placement := h.BackUpEtcd(t), volume.Placement()
	h.Delete(t, volume.Object())
	h.AwaitGone(t, placement)

	backup.RestoreAndRestart(t, h.Nodes...)
	volume.Await(h.False(api.ConditionReady, api.ReasonInDoubt))
	h.Delete(t, volume.Object())
	h.AwaitGone(t, placement)
}

func TestAVolumeThatHasMovedAndGrownIsFound(t *testing.T) {
	volume := h.NewNamespace(t).Volume("data", "{size: 64Mi, volumeMode: Block, replicas: {min: 1}}", h.On(h.Node1))
	write(volume, h.Node1)
	backup := h.BackUpEtcd(t)
	h.Must(t, h.TryPatch(volume.Object(), "{spec: {size: 128Mi, backendSelector: null}}"))
	h.Must(t, h.TryPatch(h.Node1.Backend().Object(), "{spec: {drain: true}}"))
	h.Node1.Backend().Await(t, h.True(api.ConditionDrained))
	volume.Await(h.True(api.ConditionResized))
	sum := write(volume, h.Node1)

	backup.RestoreAndRestart(t, h.Nodes...)
	volume.Pod("reader", h.Node1).Expect(4, sum)
	if size := volume.Placement().Spec.Size; size.String() != "128Mi" {
		t.Errorf("the volume has %v", &size)
	}
}

// Only the control plane is restarted, so Sluice's own watches are left with what is no more.
func TestAMountedVolumeGoesOn(t *testing.T) {
	volume := h.NewNamespace(t).Volume("data", "{size: 64Mi}", pair)
	pod := volume.Pod("writer", h.Node3)
	pod.Fill(4)
	backup := h.BackUpEtcd(t)
	h.Node2.Cut(t)
	pod.Fill(4)
	volume.AwaitInSync(h.On(h.Node1))
	was := volume.Placement().Status

	backup.Restore(t)
	h.Await(t, "the record to come forward", func() error {
		if s := volume.Placement().Status; s.InDoubt || s.Restores == was.Restores || len(s.InSync) != 1 || s.Attach != was.Attach {
			return fmt.Errorf("it is %+v", s)
		}
		return nil
	})
	sum := pod.Fill(4)
	h.Node2.Heal(t)
	volume.AwaitInSync(pair)
	volume.Await(h.True(api.ConditionReplicated))
	pod.Expect(4, sum)
	if restarts := pod.Get().Status.ContainerStatuses[0].RestartCount; restarts > 0 {
		t.Errorf("the pod restarted %d times", restarts)
	}

	// The kubelets' watches are as stale, and they do not notice.
	h.BackUpEtcd(t).RestoreAndRestart(t, h.Nodes...)
}
