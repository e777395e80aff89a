package agent_test

import (
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/image"
	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

func (n *node) damage(v volume) {
	file, err := os.OpenFile(n.image(v), os.O_WRONLY, 0)
	must(n.t, err)
	_, err = file.WriteAt([]byte("damage"), 100)
	must(n.t, err, file.Sync(), file.Close())
}

func (v volume) makeScrubDue(offset int64) {
	long := time.Now().Add(-48 * time.Hour)
	v.editStatus(func(s *api.VolumePlacementStatus) {
		s.Scrub = &api.Scrub{Offset: offset, Completed: &metav1.Time{Time: long}}
	})
	v.await("a scrub has ended", func(s api.VolumePlacementStatus) bool {
		return s.Holder == nil && s.Scrub.Offset == 0 && s.Scrub.Completed.After(long)
	})
}

func TestADetachedVolumeMovesToAnotherBackend(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes[0])
	must(t, a.use(v), a.write(v, "a"), a.leave(v))

	// The last member stays, retiring or not, until there is another.
	v.edit(func(p *api.VolumePlacement) { p.Spec.Replicas[0].Retiring = true })
	v.addReplica(b)
	v.awaitDetachedWith(b)
	v.awaitEvent("ReplicaInSync", b.name)
	v.await("the old image is dropped", func(s api.VolumePlacementStatus) bool { return len(s.Images) == 1 })
	if exists(a.image(v)) || !b.imageHolds(v, "a") {
		t.Errorf("the old image exists: %t; the new one has the data: %t", exists(a.image(v)), b.imageHolds(v, "a"))
	}
}

func TestAReplicaThatWasAwayCatchesUpWhileDetached(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes...)
	must(t, a.use(v))
	b.stopAgent()
	must(t, a.write(v, "a"))
	v.awaitEvent("ReplicaOutOfSync", b.name)
	v.await("it is listed as unreachable", func(s api.VolumePlacementStatus) bool { return len(s.Unreachable) == 1 })
	b.seemDead()
	must(t, a.leave(v))

	b.startAgent()
	v.awaitDetachedWith(a, b)
	if unreachable := v.get().Status.Unreachable; !b.imageHolds(v, "a") || len(unreachable) > 0 {
		t.Errorf("it has the data: %t; unreachable: %v", b.imageHolds(v, "a"), unreachable)
	}
}

func TestAMemberWhoseImageIsGoneIsRebuiltUnderANewID(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes...)
	must(t, a.use(v), a.write(v, "a"), a.leave(v))
	before := v.get().Status.InSync
	b.stopAgent()
	must(t, os.Remove(b.image(v)))
	b.startAgent()

	v.await("the set has changed", func(s api.VolumePlacementStatus) bool {
		return len(s.InSync) == 2 && slices.ContainsFunc(s.InSync, func(m api.Member) bool { return !slices.Contains(before, m) })
	})
	if !b.imageHolds(v, "a") {
		t.Error("the new image lacks the data")
	}
}

func TestTheLastMembersImageIsNeverMadeAgain(t *testing.T) {
	t.Parallel()
	a := newNodes(t, 1, 0)[0]
	v := newVolume(t, a)
	a.stopAgent()
	must(t, os.Remove(a.image(v)))
	a.startAgent()
	v.await("the fault is reported", func(s api.VolumePlacementStatus) bool { return s.Images[0].Fault != "" })
	if exists(a.image(v)) {
		t.Error("the image came back empty")
	}
}

func TestScrubResumesAndRepairs(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 24*time.Hour)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes...)
	must(t, a.use(v), a.write(v, "a"), a.leave(v))
	b.damage(v)

	v.makeScrubDue(4 << 20)
	if b.imageHolds(v, "a") {
		t.Fatal("a scrub that was halfway started over")
	}
	v.makeScrubDue(0)
	v.awaitEvent("DamageRepaired", "1 damaged")
	if !b.imageHolds(v, "a") {
		t.Error("the damage is still there")
	}
}

func TestLostBlocksAreReportedUntilAScrubFindsNone(t *testing.T) {
	t.Parallel()
	a := newNodes(t, 1, 24*time.Hour)[0]
	v := newVolume(t, a)
	intact := func() bool { return meta.IsStatusConditionTrue(v.get().Status.Conditions, api.ConditionDataIntact) }
	must(t, a.use(v), a.write(v, "a"), a.leave(v))
	a.damage(v)
	v.makeScrubDue(0)
	v.awaitEvent("BlocksLost", "1 blocks")

	must(t, a.use(v), a.write(v, "b"), a.leave(v))
	if intact() {
		t.Fatal("an engine that had not looked said that the data is intact")
	}
	v.makeScrubDue(0)
	if !intact() {
		t.Error("the lost block has been written again, and the condition stays")
	}
}

func TestImagesAreRemovedOnlyOnceNoLiveNodeHoldsADeletedVolume(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b := nodes[0], nodes[1]
	held, vanished, mistaken, free := newVolume(t, a), newVolume(t, a), newVolume(t, a), newVolume(t, a)
	noImages := func(s api.VolumePlacementStatus) bool { return len(s.Images) == 0 }
	must(t, b.use(held))

	vanished.edit(func(p *api.VolumePlacement) { p.Finalizers = nil })
	must(t, cluster.Delete(t.Context(), vanished.get()), cluster.Delete(t.Context(), mistaken.get()))
	for _, v := range []volume{held, free} {
		must(t, cluster.Delete(t.Context(), v.get()))
		v.edit(func(p *api.VolumePlacement) { p.Spec.Erase = true })
	}
	free.await("the free volume's image is dropped", noImages)
	must(t, b.write(held, "a"))
	if exists(a.image(free)) || !a.imageHolds(held, "a") {
		t.Fatalf("the free volume's image exists: %t; the held one's: %t", exists(a.image(free)), exists(a.image(held)))
	}

	b.cutFromAPI()
	b.seemDead()
	held.await("the dead node's volume's image is dropped", noImages)
	if exists(a.image(held)) || !exists(a.image(vanished)) {
		t.Errorf("the deleted volume's image exists: %t; that of the one that only vanished: %t", exists(a.image(held)), exists(a.image(vanished)))
	}
	if !exists(a.image(mistaken)) {
		t.Error("an image was removed though the controller had not agreed")
	}
}

func TestAMemberTakesBackAVolumeWhoseHolderIsGone(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes[0])
	must(t, b.use(v), b.write(v, "a"))
	b.stop()
	b.seemDead()
	must(t, cluster.Delete(t.Context(), &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: b.name}}))
	// A new agent looks at once, and a running one within half a minute.
	a.stopAgent()
	a.startAgent()
	v.awaitDetachedWith(a)
	if epoch := v.get().Status.Epoch; epoch != 2 || !a.imageHolds(v, "a") {
		t.Errorf("the epoch is %d; the member has the data: %t", epoch, a.imageHolds(v, "a"))
	}
}

// removals is a store that only notes whether a replica has been removed.
type removals struct {
	image.Store
	removed bool
}

func (*removals) Memory(string, string) (lineage.Replica, error) { return lineage.Replica{}, nil }

func (r *removals) RemoveReplica(string, string, bool) error {
	r.removed = true
	return nil
}

func TestARetiredImageStaysWhileNoMemberIsAtHand(t *testing.T) {
	t.Parallel()
	v, now := newRecordedVolume(t), time.Now()
	setLease(t, namespace, api.AgentLeaseName("a"), now)
	step := func(what string, ready metav1.ConditionStatus, member api.Image, leaseAge time.Duration, want bool) {
		t.Helper()
		v.editStatus(func(s *api.VolumePlacementStatus) {
			s.Images = []api.Image{member, {Backend: "d", ID: "d"}}
			setReady(s, ready)
		})
		store := &removals{}
		_, err := (&image.Reconciler{
			Store: store, Record: record.Record{Client: cluster, Node: "d", Restores: restores(0)}, Log: slog.New(slog.DiscardHandler),
			Cached: func(string) *api.VolumePlacement { return v.get() },
			Nodes:  liveness.NewDetector(cluster, namespace, func() time.Time { return now.Add(leaseAge) }),
		}).Reconcile(t.Context(), v.name)
		if err != nil || store.removed != want {
			t.Errorf("%s: removed %t, %v", what, store.removed, err)
		}
	}
	sound := api.Image{Backend: "a", ID: "a"}
	step("the volume is not Ready", metav1.ConditionFalse, sound, 0, false)
	step("the member is faulty", metav1.ConditionTrue, api.Image{Backend: "a", Fault: "broken"}, 0, false)
	step("the member's node is away", metav1.ConditionTrue, sound, time.Minute, false)
	v.editStatus(func(s *api.VolumePlacementStatus) { s.InDoubt = true })
	step("the record is in doubt", metav1.ConditionTrue, sound, 0, false)
	v.editStatus(func(s *api.VolumePlacementStatus) { s.InDoubt = false })
	step("the member is at hand", metav1.ConditionTrue, sound, 0, true)
}
