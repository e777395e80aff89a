//go:build cluster

package backends

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// awaitNewDisk waits until a backend is Ready with another ID.
func awaitNewDisk(t *testing.T, b h.Backend, oldID string) {
	t.Helper()
	h.Await(t, b.Name+" to be Ready on a new disk", func() error {
		now, err := h.TryGet[api.StorageBackend]("", b.Name)
		if err == nil && (now.Status.ID == oldID || !meta.IsStatusConditionTrue(now.Status.Conditions, api.ConditionReady)) {
			return fmt.Errorf("it has %v", now.Status.Conditions)
		}
		return err
	})
}

// awaitRebuilt waits until a volume is replicated, with none of the members that a backend had.
func awaitRebuilt(t *testing.T, v *h.Volume, lost []api.Member) {
	t.Helper()
	h.Await(t, v.Name+" to be replicated again", func() error {
		s := v.Placement().Status
		if slices.ContainsFunc(s.InSync, func(m api.Member) bool { return slices.Contains(lost, m) }) || !meta.IsStatusConditionTrue(s.Conditions, api.ConditionReplicated) {
			return fmt.Errorf("it has %v and %v", s.InSync, s.Conditions)
		}
		return nil
	})
}

func membersOn(b h.Backend, volumes ...*h.Volume) (members []api.Member) {
	for _, v := range volumes {
		members = append(members, slices.DeleteFunc(v.Placement().Status.InSync, func(m api.Member) bool { return m.Backend != b.Name })...)
	}
	return members
}

func TestAWipedNodeReturnsUnderItsName(t *testing.T) {
	const limit = 2 * time.Minute
	for _, fate := range []string{"kept", "deleted"} {
		t.Run("its Node is "+fate, func(t *testing.T) {
			victim, others := cast(t)
			ns, pair := h.NewNamespace(t), h.On(victim, others[0])
			busy := fill(ns, "busy", "2", pair, others[1])
			local := fill(ns, "local", "2", pair, victim)
			idle := fill(ns, "idle", "3", h.On(h.Nodes...), others[0])
			snapshot := idle.Snapshot("snapshot")
			snapshot.AwaitReady()
			idle.idle()
			sole := fill(ns, "sole", "1", h.On(victim), others[0]).idle()
			replicated := []*h.Volume{busy.Volume, local.Volume, idle.Volume, snapshot.Stored}
			oldID, lost := victim.Backend().Get(t).Status.ID, membersOn(victim.Backend(), replicated...)

			victim.Stop(t)
			local.pod.Abandon()
			if fate == "deleted" {
				h.Delete(t, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: string(victim)}})
				victim.Backend().Await(t, h.False(api.ConditionReady, api.ReasonNodeMissing))
			}
			victim.Wipe(t)
			busy.sum = busy.pod.Fill(dataMiB)
			returned := time.Now()
			victim.Start(t)

			awaitNewDisk(t, victim.Backend(), oldID)
			ready := time.Since(returned)
			for _, v := range replicated {
				awaitRebuilt(t, v, lost)
			}
			took := time.Since(returned)
			t.Logf("its backend was Ready after %v, and all was replicated after %v", ready.Round(time.Second), took.Round(time.Second))
			if took > limit {
				t.Errorf("the limit is %v", limit)
			}

			t.Log(sole.Await(h.False(api.ConditionDataIntact, api.ReasonDataLost)).Message)
			sole.Await(h.False(api.ConditionReady, api.ReasonDataLost))
			if _, err := os.Stat(victim.Path(sole.Image(victim.Backend()))); err == nil {
				t.Error("the lost volume has come back empty")
			}
			busy.pod.Expect(dataMiB, busy.sum)
			h.Must(t, busy.idle().TryCompareImages(pair))
			local.expectOn(victim)
			idle.expectOn(victim)
			h.Must(t, snapshot.Stored.TryCompareImages(h.On(h.Nodes...)))
		})
	}
}

// The chart makes the backend's folder on the bare mount point, and the agent's state is on the absent disk too.
func TestTheDefaultBackendWaitsForItsDiskUntilItIsDeleted(t *testing.T) {
	const point, image = "/var/lib/sluice", "/mnt/sluice.img"
	victim, others := cast(t)
	b, ns := victim.Backend(), h.NewNamespace(t)
	sole := fill(ns, "sole", "1", h.On(victim), others[0]).idle()
	everywhere := fill(ns, "everywhere", "3", h.On(h.Nodes...), others[0]).idle()
	id := b.Get(t).Status.ID

	// The data moves to a disk of its own.
	victim.Exec(t, "mkfs.ext4", "-q", "-d", point, image, "256M")
	t.Cleanup(func() { h.Must(t, os.Remove(victim.Path(image))) })
	mount := func() {
		victim.Exec(t, "mount", "-o", "loop", image, point)
		h.Await(t, "the disk to be on record", func() error {
			if s := b.Get(t).Status; s.ID != id || s.Mount.Point != point || !meta.IsStatusConditionTrue(s.Conditions, api.ConditionReady) {
				return fmt.Errorf("it has %+v", s)
			}
			return nil
		})
	}
	bootWithoutIt := func() {
		victim.Stop(t)
		h.Must(t, os.RemoveAll(victim.Path(point)))
		victim.Start(t)
		h.Must(t, h.Contains(b.Await(t, h.False(api.ConditionReady, api.ReasonPathMissing)).Message, "not mounted at "+point))
		if left, err := os.ReadDir(victim.Path(b.Path)); err != nil || len(left) > 0 {
			t.Fatalf("the bare folder holds %v, %v", left, err)
		}
	}
	mount()
	bootWithoutIt()
	sole.Await(h.False(api.ConditionReady, api.ReasonUnavailable))
	mount()
	sole.expectOn(others[1])

	lost := membersOn(b, everywhere.Volume)
	bootWithoutIt()
	h.Delete(t, b.Object())
	awaitNewDisk(t, b, id)
	h.Must(t, h.LabelBackends())
	awaitRebuilt(t, everywhere.Volume, lost)
	sole.Await(h.False(api.ConditionDataIntact, api.ReasonDataLost))
	everywhere.expectOn(victim)
}

func TestAnAddedDiskIsReplacedAndComesBack(t *testing.T) {
	victim, others := cast(t)
	path, images := victim.Folder(t), victim.Folder(t)
	for _, disk := range []string{"/old", "/new"} {
		victim.Exec(t, "mkfs.ext4", "-q", images+disk, "128M")
	}
	victim.Exec(t, "mount", "-o", "loop", images+"/old", path)
	t.Cleanup(func() { victim.Exec(t, "umount", "--lazy", path) })
	swap := func(disk string) {
		victim.Exec(t, "umount", "--lazy", path)
		victim.Kill(t, h.Agent)
		victim.Exec(t, "mount", "-o", "loop", images+disk, path)
	}
	b, ns := victim.NewBackend(t, path, "{bandwidth: 200Mi, iops: 10000}"), h.NewNamespace(t)
	pair := fill(ns, "pair", "2", []h.Backend{b, others[0].Backend()}, others[1])
	sole := fill(ns, "sole", "1", []h.Backend{b}, others[1]).idle()

	for _, disk := range []string{"/new", "/old"} {
		id, lost := b.Get(t).Status.ID, membersOn(b, pair.Volume)
		if disk == "/old" {
			pair.sum = pair.pod.Fill(dataMiB)
		}
		swap(disk)
		awaitNewDisk(t, b, id)
		awaitRebuilt(t, pair.Volume, lost)
		pair.pod.Expect(dataMiB, pair.sum)
		if disk == "/new" {
			sole.Await(h.False(api.ConditionReady, api.ReasonDataLost))
		}
	}
	sole.Await(h.True(api.ConditionReady))
	sole.expectOn(others[0])
	h.Must(t, pair.idle().TryCompareImages([]h.Backend{b, others[0].Backend()}))
}
