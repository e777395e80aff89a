package agent_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/presence"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

// ownNamespace keeps a test's restores from putting other tests' volumes in doubt.
func ownNamespace(t *testing.T) string {
	name := fmt.Sprint("restores-", nodeCount.Add(1))
	must(t, cluster.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}}))
	return name
}

// restore puts a backup in the placement's place. No update could lower its epoch.
func (v volume) restore(backup *api.VolumePlacement) {
	v.edit(func(p *api.VolumePlacement) { p.Finalizers = nil })
	p := backup.DeepCopy()
	p.UID, p.ResourceVersion, p.Labels = "", "", nil
	must(v.t, cluster.Delete(v.t.Context(), v.get()), cluster.Create(v.t.Context(), p))
	v.editStatus(func(s *api.VolumePlacementStatus) {
		// A running engine may have filled it in already.
		if s.Epoch == 0 {
			*s = backup.Status
		}
	})
	v.edit(func(p *api.VolumePlacement) { p.Labels = backup.Labels })
}

func getLease(t *testing.T, namespace, name string) *coordinationv1.Lease {
	lease := &coordinationv1.Lease{}
	must(t, client.IgnoreNotFound(cluster.Get(t.Context(), client.ObjectKey{Namespace: namespace, Name: name}, lease)))
	return lease
}

// backUpLease returns once a later renewal is on the node's disk.
func backUpLease(t *testing.T, namespace, node, file string) (restore func()) {
	var backup *coordinationv1.Lease
	eventually(t, "there is a Lease", func() bool { backup = getLease(t, namespace, api.AgentLeaseName(node)); return backup.UID != "" })
	backedUp := fmt.Sprintf(`"renewals":%s,`, backup.Annotations["storage.sluice.dev/renewals"])
	for _, want := range []bool{true, false} {
		eventually(t, "the Lease is renewed", func() bool {
			saved, _ := os.ReadFile(file)
			return strings.Contains(string(saved), backedUp) == want || getLease(t, namespace, backup.Name).ResourceVersion != backup.ResourceVersion && want
		})
	}
	return func() {
		must(t, retry.RetryOnConflict(retry.DefaultRetry, func() error {
			backup.ResourceVersion = getLease(t, namespace, backup.Name).ResourceVersion
			return cluster.Update(t.Context(), backup)
		}))
	}
}

// staleAndNewest returns a volume whose last write only newest has, with both nodes off and its record from before that.
func staleAndNewest(t *testing.T, noticed bool) (v volume, stale, newest *node) {
	nodes, own := newNodes(t, 2, 0), ownNamespace(t)
	for _, n := range nodes {
		n.stopAgent()
		// The chart gives agents no rights there.
		n.config.Namespace, n.config.Kubernetes = own, cluster.Admin
		must(t, os.RemoveAll(n.config.StateDir+"/lease.json"))
		n.startAgent()
	}
	v, stale, newest = newVolume(t, nodes...), nodes[0], nodes[1]
	must(t, newest.use(v), newest.write(v, "a"), newest.leave(v))
	v.awaitDetachedWith(nodes...)
	backup, restoreLease := v.get(), backUpLease(t, own, stale.name, stale.config.StateDir+"/lease.json")
	stale.stop()
	must(t, newest.use(v), newest.write(v, "b"), newest.leave(v))
	v.awaitDetachedWith(newest)
	newest.stop()
	if v.restore(backup); noticed {
		restoreLease()
	}
	return v, stale, newest
}

func TestAfterARestoreAStaleReplicaWaitsForTheNewest(t *testing.T) {
	t.Parallel()
	v, stale, newest := staleAndNewest(t, true)
	stale.start()
	if err := stale.use(v); err == nil || !strings.Contains(err.Error(), newest.name) {
		t.Fatalf("with the newest replica away: %v", err)
	}
	newest.start()
	eventually(t, "the volume can be used", func() bool { return stale.use(v) == nil })
	stale.expect(v, "b")
	v.await("both are in sync", func(s api.VolumePlacementStatus) bool { return len(s.InSync) == 2 && !s.InDoubt })
	if !stale.imageHolds(v, "b") {
		t.Error("the stale replica has not caught up")
	}
	must(t, stale.leave(v))
}

func TestAForkThatNobodyNoticedIsKept(t *testing.T) {
	t.Parallel()
	v, stale, newest := staleAndNewest(t, false)
	stale.start()
	must(t, stale.use(v), stale.write(v, "c"))
	newest.start()
	var fork string
	v.await("the fork is told of, and both are in sync", func(s api.VolumePlacementStatus) bool {
		if i := slices.IndexFunc(s.Images, func(i api.Image) bool { return i.Fork != "" }); i >= 0 {
			fork = s.Images[i].Fork
		}
		return fork != "" && len(s.InSync) == 2
	})
	kept, err := os.ReadFile(filepath.Join(newest.config.HostRoot, "disk", fork, "data.img"))
	if must(t, err); kept[0] != 'b' || !newest.imageHolds(v, "c") {
		t.Errorf("the fork holds %q; the new replica has the other history: %t", kept[0], newest.imageHolds(v, "c"))
	}
	stale.expect(v, "c")
	must(t, stale.leave(v))
}

func TestAMountedVolumeOutlastsItsRecord(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, v := nodes[0], newVolume(t, nodes...)
	blank := v.get()
	must(t, a.use(v), a.leave(v), a.use(v), a.write(v, "a"))
	was := v.get().Status
	bare := blank.DeepCopy()
	bare.Status = api.VolumePlacementStatus{}
	for _, backup := range []*api.VolumePlacement{blank, bare} {
		v.restore(backup)
		v.await("the record has come forward", func(s api.VolumePlacementStatus) bool {
			return !s.InDoubt && s.Holder != nil && s.Holder.Node == a.name && s.Contents == api.ContentsInUse &&
				s.Epoch == was.Epoch && s.Attach == was.Attach && slices.Equal(s.Lineage, was.Lineage) && len(s.InSync) == 2
		})
		a.expect(v, "a")
		must(t, a.write(v, "a"))
	}
	must(t, a.leave(v))
}

func TestMaintenanceWaitsForAHolderThatTheRecordHasForgotten(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	holder, keeper := nodes[0], nodes[1]
	v := newVolume(t, keeper)
	backup := v.get()
	must(t, holder.use(v), holder.write(v, "a"))
	epoch := v.get().Status.Epoch
	holder.stopAgent()
	keeper.stopAgent()
	v.restore(backup)
	keeper.startAgent()
	v.await("the replica has spoken", func(s api.VolumePlacementStatus) bool { return s.InDoubt })
	time.Sleep(2 * time.Second)
	holder.startAgent()
	v.await("the doubt has ended", func(s api.VolumePlacementStatus) bool { return !s.InDoubt })
	if now := v.get().Status.Epoch; now != epoch {
		t.Fatalf("epoch %d has been taken from the holder by %d", epoch, now)
	}
	must(t, holder.write(v, "b"), holder.leave(v))
}

func TestEachRestoreIsCountedOnce(t *testing.T) {
	t.Parallel()
	own, dir := ownNamespace(t), t.TempDir()
	start := func(node string) (*presence.Lease, func()) {
		lease := presence.NewLease(presence.LeaseConfig{
			Client: cluster, Namespace: own, Node: node, File: filepath.Join(dir, node), CountChanged: func() {}, Log: slog.New(slog.DiscardHandler),
		})
		return lease, apitest.Background(t, func(ctx context.Context) error { lease.Renew(ctx); return nil })
	}
	want := func(lease *presence.Lease, count int32) {
		t.Helper()
		if got, err := lease.Count(t.Context()); got != count || err != nil {
			t.Fatalf("the count is %d, %v; want %d", got, err, count)
		}
	}
	running, _ := start("running")
	_, stop := start("late")
	restoreRunning, restoreLate := backUpLease(t, own, "running", filepath.Join(dir, "running")), backUpLease(t, own, "late", filepath.Join(dir, "late"))
	stop()
	want(running, 0)

	restoreRunning()
	restoreLate()
	want(running, 1)
	select {
	case <-running.Restored():
	case <-time.After(time.Minute):
		t.Error("the agent that ran through the restore was not told to start again")
	}
	late, _ := start("late")
	want(late, 1)
	if len(late.Restored()) > 0 {
		t.Error("an agent that started after the restore was told to start again")
	}

	// The same backup again, which has no count.
	must(t, cluster.Delete(t.Context(), getLease(t, own, api.RestoresLeaseName)))
	restoreRunning()
	want(running, 2)
}
