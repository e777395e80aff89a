package agent_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func (n *node) orphans(v volume) []api.OrphanedImage {
	var list api.OrphanedImageList
	must(n.t, cluster.List(n.t.Context(), &list, client.MatchingFields{api.OrphanNodeField: n.name}))
	return slices.DeleteFunc(list.Items, func(o api.OrphanedImage) bool { return o.Status.Volume != v.name })
}

func (n *node) awaitOrphan(v volume, what string, holds func(api.OrphanedImage) bool) (o *api.OrphanedImage) {
	n.t.Helper()
	eventually(n.t, "an orphan "+what, func() bool {
		if all := n.orphans(v); len(all) == 1 && holds(all[0]) {
			o = &all[0]
		}
		return o != nil
	})
	return o
}

func (n *node) request(v volume, request api.ImageRequest) {
	must(n.t, retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		o := n.orphans(v)[0]
		o.Spec.Request, o.Status.Refusal = &request, ""
		return cluster.Update(n.t.Context(), &o)
	}))
}

func (n *node) awaitRefusal(v volume, request api.ImageRequest, reason string) {
	n.t.Helper()
	n.request(v, request)
	var refusal string
	eventually(n.t, "the request is answered", func() bool {
		all := n.orphans(v)
		if !exists(n.image(v)) {
			n.t.Fatalf("the image is gone, where the refusal should say %q", reason)
		}
		if len(all) == 1 && all[0].Spec.Request == nil {
			refusal = all[0].Status.Refusal
		}
		return refusal != ""
	})
	if !strings.Contains(refusal, reason) {
		n.t.Fatalf("the refusal is %q, and should say %q", refusal, reason)
	}
}

func erasure(version string, life time.Duration) api.ImageRequest {
	return api.ImageRequest{Action: api.ImageErase, Version: version, Until: metav1.NewTime(time.Now().Add(life))}
}

func TestAnOrphanIsErasedOnlyWhenItIsNamed(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	v := newVolume(t, n)
	must(t, n.use(v), n.write(v, "a"), n.leave(v))
	v.awaitDetachedWith(n)

	// As after an upgrade, the replica is older than its description.
	description := filepath.Join(filepath.Dir(n.image(v)), "description.json")
	for _, name := range []string{"first", "second"} {
		v.edit(func(p *api.VolumePlacement) {
			p.Spec.Recovery = &api.Recovery{Claim: &api.SavedClaim{SavedMeta: api.SavedMeta{Name: name}}}
		})
		eventually(t, "the replica is described", func() bool {
			text, _ := os.ReadFile(description)
			return strings.Contains(string(text), name)
		})
	}
	before, err := os.ReadFile(description)
	must(t, err, n.use(v), n.write(v, "b"), n.leave(v))
	v.awaitDetachedWith(n)
	must(t, cluster.Purge(n.schedule(v)))
	v.await("the pod is forgotten", func(s api.VolumePlacementStatus) bool { return len(s.PodNodes) == 0 })
	saved := v.get()
	if len(n.orphans(v)) > 0 {
		t.Fatal("a listed replica is reported")
	}

	must(t, cluster.Purge(v.get()))
	o := n.awaitOrphan(v, "is reported", func(api.OrphanedImage) bool { return true })
	if s := o.Status; s.Description.Spec.Recovery.Claim.Name != "second" || s.Path != "/disk/replicas/"+v.name || !s.Memory.Used || !slices.Equal(s.Memory.InSync, saved.Status.InSync) {
		t.Fatalf("it has %+v", s)
	}
	if after, _ := os.ReadFile(description); string(after) != string(before) {
		t.Errorf("use has changed the description from %s to %s", before, after)
	}
	must(t, cluster.Delete(t.Context(), o))
	n.awaitOrphan(v, "is reported again", func(again api.OrphanedImage) bool { return again.UID != o.UID })
	n.awaitRefusal(v, erasure("another", time.Hour), "has changed")
	n.awaitRefusal(v, erasure(o.Status.Version, -time.Minute), "lapsed")

	// This node is not told of a placement that does not list it, and only that knows which one is in sync.
	again := &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: v.name}, Spec: api.VolumePlacementSpec{Size: saved.Spec.Size, PlacedFor: saved.UID}}
	again.Annotations = map[string]string{api.BelieveAnnotation: n.name}
	must(t, cluster.Create(t.Context(), again))
	v.await("the controller has spoken for the image", func(s api.VolumePlacementStatus) bool { return len(s.InSync) > 0 })
	n.awaitRefusal(v, erasure(o.Status.Version, time.Hour), "in the in-sync set")
	if s := v.get().Status; s.Epoch != saved.Status.Epoch || !s.InDoubt || s.Contents != api.ContentsInUse {
		t.Fatalf("the record has been brought to %+v", s)
	}

	must(t, cluster.Purge(again))
	n.request(v, erasure(o.Status.Version, time.Hour))
	eventually(t, "it is erased", func() bool { return !exists(filepath.Dir(n.image(v))) && len(n.orphans(v)) == 0 })
}

func TestAnAgentStartsByAskingWhatNoPlacementLists(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	v := newVolume(t, n)
	must(t, n.use(v), n.write(v, "a"), n.leave(v))
	v.awaitDetachedWith(n)
	must(t, cluster.Purge(n.schedule(v)))
	v.await("the pod is forgotten", func(s api.VolumePlacementStatus) bool { return len(s.PodNodes) == 0 })
	saved := v.get()
	n.stopAgent()

	// The record is from before the volume, or its backend, came to this node.
	must(t, cluster.Purge(v.get()), cluster.Purge(&api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: n.name}}))
	must(t, cluster.Create(t.Context(), &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: v.name}, Spec: api.VolumePlacementSpec{Size: saved.Spec.Size}}))
	v.editStatus(func(s *api.VolumePlacementStatus) {
		s.InSync, s.Contents = []api.Member{{Backend: "elsewhere", ID: "earlier"}}, api.ContentsBlank
		s.Images = []api.Image{{Backend: "elsewhere", Fault: "it is missing", Missing: true}}
	})
	n.startAgent()
	v.await("the record is brought forward", func(s api.VolumePlacementStatus) bool {
		return slices.Equal(s.InSync, saved.Status.InSync) && s.Contents == api.ContentsInUse
	})
	n.awaitOrphan(v, "says where its backend is", func(o api.OrphanedImage) bool { return o.Status.BackendPath == "/disk" })
}

func TestAnImageThatIsLaterThanItsRecordIsNotErased(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	v := newVolume(t, n)
	must(t, n.use(v), n.write(v, "a"), n.leave(v))
	v.awaitDetachedWith(n)
	n.stopAgent()
	must(t, cluster.Purge(n.schedule(v)))
	v.await("the pod is forgotten", func(s api.VolumePlacementStatus) bool { return len(s.PodNodes) == 0 })

	// The record is from before the volume came to this node, and its members are switched off.
	backup := &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: v.name}, Spec: api.VolumePlacementSpec{Size: v.get().Spec.Size}}
	var members []api.Member
	for _, name := range []string{n.name + "-a", n.name + "-b"} {
		must(t, cluster.Create(t.Context(), &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: api.StorageBackendSpec{Disk: api.Disk{Node: name, Path: "/disk"}}}))
		backup.Spec.Replicas, members = append(backup.Spec.Replicas, api.ReplicaLocation{Backend: name, Node: name}), append(members, api.Member{Backend: name, ID: name})
	}
	must(t, cluster.Purge(v.get()), cluster.Create(t.Context(), backup))
	v.editStatus(func(s *api.VolumePlacementStatus) { s.InSync, s.Contents = members, api.ContentsInUse })
	n.startAgent()
	o := n.awaitOrphan(v, "is reported", func(api.OrphanedImage) bool { return true })
	n.awaitRefusal(v, erasure(o.Status.Version, time.Hour), "later than the record")
	if s := v.get().Status; !slices.Equal(s.InSync, members) || !n.imageHolds(v, "a") {
		t.Errorf("the image has changed, or the record has: %+v", s)
	}
}
