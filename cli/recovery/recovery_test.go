package recovery

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

const (
	bothMembers = "InUse [{a a} {b b}]"
	whole       = bothMembers + "; Delete for shop/db; claim db from a QoSVolume"
)

func released(policy corev1.PersistentVolumeReclaimPolicy) func(*api.Description) {
	return func(d *api.Description) {
		d.Spec.Recovery.Released, d.Spec.Recovery.Volume.ReclaimPolicy = true, policy
	}
}

func TestARunThatIsCutShortIsFinishedByTheNext(t *testing.T) {
	for writes, cut := 0, true; cut; writes++ {
		t.Run(fmt.Sprint(writes), func(t *testing.T) {
			r := newRig(t, "a")
			r.find(
				on("a", 1).remembering("a b", "1x.1").described(t, 0),
				on("b", 1).remembering("b", "1x.2").described(t, 1, func(d *api.Description) { d.Spec.Contract.Weight = 9 }),
			)
			r.want(r.list(), "pvc-1", Recoverable)
			r.writes = writes
			_, err := r.try(Options{})
			if r.openBackends(); err == nil {
				_, err = r.try(Options{})
			}
			if cut = errors.Is(err, errCut); !cut {
				must(t, err)
			}
			if got := r.objects("pvc-1"); got != "" && !strings.Contains(got, "for shop/db") {
				t.Fatalf("a claim that came now would get an empty volume: %s", got)
			}
			if p := found[api.VolumePlacement](r, "pvc-1"); p != nil && len(p.Status.InSync) > 0 {
				must(t, server.DeleteAllOf(t.Context(), &api.OrphanedImage{}))
			}
			r.writes = 1000
			r.recover(Options{})
			r.openBackends()
			r.recover(Options{})

			r.wantObjects("pvc-1", "InUse [{b b}]; Delete for shop/db; claim db from a QoSVolume")
			p, pv, claim := found[api.VolumePlacement](r, "pvc-1"), found[corev1.PersistentVolume](r, "pvc-1"), found[corev1.PersistentVolumeClaim](r, "shop/db")
			if c := p.Spec.Contract; c.Weight != 9 || c.IOPS.Reserved != 100 || len(p.Spec.Replicas) != 2 || !p.Status.InDoubt || p.Status.Epoch != 1 || p.Spec.PlacedFor == "" {
				t.Errorf("the placement has %+v and %+v", p.Spec, p.Status)
			}
			if !slices.Equal(pv.Spec.MountOptions, []string{"noatime"}) || claim.Labels["app"] != "shop" || claim.Spec.AccessModes[0] != corev1.ReadWriteOncePod {
				t.Errorf("the volume has %+v, and the claim %+v", pv.Spec, claim)
			}
			if a, b := found[api.StorageBackend](r, "a"), found[api.StorageBackend](r, "b"); a.Labels["tier"] != "fast" || a.Spec.IOPS != 5000 || b.Labels["tier"] != "fast" || b.Spec.Capacity.String() != "1Gi" {
				t.Errorf("the backends are %+v and %+v", a, b)
			}
			r.writes = 0
			r.recover(Options{})
		})
		if t.Failed() {
			return
		}
	}
}

func TestWhatHadBeenDeletedTakesNoName(t *testing.T) {
	r := newRig(t, "a", "b")
	r.findSound("retained", 9, released(corev1.PersistentVolumeReclaimRetain))
	r.findSound("deleted", 8, released(corev1.PersistentVolumeReclaimDelete))
	r.findSound("erasing", 7, func(d *api.Description) { d.Spec.Erase = true })
	r.findSound("scratch", 6, func(d *api.Description) { d.Spec.Recovery.Claim.Temporary = "Workflow" })
	r.findSound("current", 5)
	r.findSound("earlier", 4)
	// Its other replica was erased while this one was away.
	r.find(on("a", 1).remembering("a b", "1x.1").described(t, 3).of("half"))
	r.find(on("a", 1).described(t, 2, func(d *api.Description) {
		d.Spec.Source, d.Contents = &api.Source{Volume: "current"}, api.ContentsFilling
	}).of("copy"))

	for _, report := range []Report{r.list(), r.recover(Options{})} {
		r.want(report, "deleted", Deleted, "sluice recover deleted")
		r.want(report, "erasing", Deleted, "--erase erasing")
		r.want(report, "scratch", Deleted, "Workflow")
		r.want(report, "earlier", NameTaken, "--name")
		r.want(report, "half", Undecided, "on b has been removed")
		r.want(report, "copy", Unfinished)
	}
	r.wantObjects("current", whole)
	r.wantObjects("retained", bothMembers+"; Retain for shop/db deleted")
	for _, volume := range []string{"deleted", "erasing", "scratch", "earlier", "half", "copy"} {
		r.wantObjects(volume, "")
	}

	r.want(r.recover(Options{}, "deleted"), "deleted", NameTaken, "may hold data")
	for volume, policy := range map[string]string{"erasing": "Delete", "retained": "Retain"} {
		r.recover(Options{Name: &types.NamespacedName{Namespace: "shop", Name: volume}}, volume)
		r.wantObjects(volume, fmt.Sprintf("%s; %s for shop/%s; claim %[3]s from a QoSVolume", bothMembers, policy, volume))
		if found[api.VolumePlacement](r, volume).Spec.Erase {
			t.Errorf("%s is still to be erased", volume)
		}
	}
	for _, name := range []string{"shop/db", "absent"} {
		if _, err := r.try(Options{}, name); !errors.Is(err, ErrUnknown) {
			t.Errorf("%s got %v", name, err)
		}
	}
}

func TestAClaimThatCameFirstIsLeftAlone(t *testing.T) {
	r := newRig(t, "a", "b")
	r.findSound("pvc-1", 0)
	must(t, client.IgnoreAlreadyExists(server.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "shop"}})))
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: "shop", Name: "db"}, Spec: corev1.PersistentVolumeClaimSpec{
		AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
		Resources:   corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}},
	}}
	r.create(claim)
	r.want(r.recover(Options{}), "pvc-1", NameTaken, "kept for the next claim")
	r.wantObjects("pvc-1", bothMembers+"; Delete for shop/db")
	if now := found[corev1.PersistentVolumeClaim](r, "shop/db"); now.ResourceVersion != claim.ResourceVersion {
		t.Errorf("the claim has become %+v", now)
	}
	must(t, server.Purge(claim))
	r.recover(Options{})
	r.wantObjects("pvc-1", whole)
}

func TestAPlacementWithNoStatus(t *testing.T) {
	r := newRig(t, "a", "b")
	r.create(&api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: "pvc-1"}, Spec: api.VolumePlacementSpec{
		Size: resource.MustParse("8Mi"), PlacedFor: "earlier", Replicas: []api.ReplicaLocation{{Backend: "a", Node: "a"}, {Backend: "b", Node: "b"}},
	}})
	r.find(on("a", 4).holding("x"), on("b", 4).holding("y"))
	r.want(r.recover(Options{}), "pvc-1", Undecided, "--accept-loss")
	r.want(r.recover(Options{AcceptLoss: true, From: "c"}, "pvc-1"), "pvc-1", Failed, "one of a, b")

	options := Options{AcceptLoss: true, From: "b"}
	r.want(r.recover(options, "pvc-1"), "pvc-1", Recovering, "on a may hold other writes")
	r.wantObjects("pvc-1", " []")
	loser := found[api.OrphanedImage](r, "pvc-1-a")
	if request := loser.Spec.Request; request == nil || request.Action != api.ImageSetAside || request.Version != "first" {
		t.Fatalf("the request is %+v", request)
	}
	loser.Spec.Request, loser.Status.SetAside = nil, "now-fork"
	must(t, server.Update(t.Context(), loser))
	r.recover(Options{})
	r.wantObjects("pvc-1", "InUse [{b b}]")
}

func TestAVolumeWithNoDescription(t *testing.T) {
	r := newRig(t, "a", "b")
	r.find(on("a", 4).holding("x").with(func(s *api.OrphanedImageStatus) { s.FSType = api.FSTypeXFS }))
	r.want(r.recover(Options{}), "pvc-1", Undescribed, "--accept-loss --name NAMESPACE/NAME")
	r.recover(Options{AcceptLoss: true, Name: &types.NamespacedName{Namespace: "shop", Name: "found"}}, "pvc-1")
	r.wantObjects("pvc-1", "InUse [{a a}]; Retain for shop/found; claim found from a ")
	if spec := found[api.VolumePlacement](r, "pvc-1").Spec; spec.FSType != api.FSTypeXFS || spec.Contract.Replicas.Min != 2 {
		t.Errorf("it has %+v", spec)
	}
}

func TestOnlyWhatAllSayWasNeverUsedMayBeFormatted(t *testing.T) {
	r := newRig(t, "a", "b")
	for volume, second := range map[string]image{"unused": on("b", 0).blank(), "written": on("b", 0), "used": on("b", 1).remembering("a b", "1x.1")} {
		for _, i := range []image{on("a", 0).blank(), second} {
			r.find(i.described(t, 0, func(d *api.Description) { d.Contents, d.Spec.Recovery.Claim.Name = api.ContentsBlank, volume }).of(volume))
		}
	}
	r.recover(Options{})
	r.recover(Options{})
	for volume, want := range map[string]api.Contents{"unused": api.ContentsBlank, "written": api.ContentsInUse, "used": api.ContentsInUse} {
		if p := found[api.VolumePlacement](r, volume); p.Status.Contents != want || p.Spec.PlacedFor == "" || (p.Spec.PlacedFor == p.UID) != (want == api.ContentsBlank) {
			t.Errorf("%s is %s, and placed for %q", volume, p.Status.Contents, p.Spec.PlacedFor)
		}
	}
}

func TestAMemberThatIsAwayIsGivenUpOnlyByAPerson(t *testing.T) {
	r := newRig(t, "a")
	must(t, server.Delete(t.Context(), &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "b"}}))
	r.create(&coordinationv1.Lease{
		ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: api.RestoresLeaseName}, Spec: coordinationv1.LeaseSpec{LeaseTransitions: new(int32(3))},
	})
	r.find(on("a", 1).remembering("a b", "1x.1").described(t, 0))
	r.find(on("a", 1).remembering("b", "1x.2").described(t, 0).of("catching-up"))
	r.recover(Options{}, "pvc-1")
	r.wantObjects("pvc-1", whole)
	for _, report := range []Report{r.list(), r.recover(Options{})} {
		r.want(report, "pvc-1", Waiting, "b, which is not in the cluster", "--accept-loss")
		if report.shortfall(Request{}) == nil {
			t.Error("it passes for a success")
		}
	}
	report := r.recover(Options{AcceptLoss: true}, "pvc-1", "catching-up")
	r.want(report, "pvc-1", Recovering, "writes that only that had are lost")
	r.want(report, "catching-up", Waiting, "still catching up")
	if s := found[api.VolumePlacement](r, "pvc-1").Status; s.InDoubt || s.Restores != 3 {
		t.Errorf("it has %+v", s)
	}
}

func TestEraseAsksForAllOrNothing(t *testing.T) {
	r := newRig(t, "a", "b")
	r.findSound("pvc-1", 0)
	r.findSound("pvc-2", 0)
	for found[corev1.PersistentVolume](r, "pvc-2") == nil {
		r.writes = 1
		_, _ = r.try(Options{}, "pvc-2")
	}
	r.writes = 0
	for _, test := range [][]string{{"pvc-1", "absent", "no orphaned image"}, {"pvc-1", "pvc-2-a", "the PersistentVolume pvc-2 still names"}} {
		if _, err := Erase(t.Context(), r.cluster, test[:2], time.Minute); err == nil || !strings.Contains(err.Error(), test[2]) {
			t.Errorf("%q got %v", test[:2], err)
		}
	}
}

func TestAReplicaThatWasCatchingUpIsWaitedFor(t *testing.T) {
	r := newRig(t, "a")
	must(t, server.Delete(t.Context(), &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "b"}}))
	r.find(on("a", 1).remembering("a", "1x.1").described(t, 0).with(func(s *api.OrphanedImageStatus) { s.Memory.Joining = set("b") }))
	r.recover(Options{})
	r.want(r.recover(Options{}), "pvc-1", Waiting, "may be on b")
}

func TestAnImageThatIsLaterThanItsRecordIsNoLeftover(t *testing.T) {
	r := newRig(t, "a", "b")
	p := &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: "pvc-1"}, Spec: api.VolumePlacementSpec{
		Size: resource.MustParse("8Mi"), Replicas: []api.ReplicaLocation{{Backend: "off", Node: "off"}},
	}}
	r.create(p)
	p.Status = api.VolumePlacementStatus{Epoch: 2, Contents: api.ContentsInUse, InSync: set("off"), Lineage: on("off", 2).remembering("off", "1x.1 2y.1").Status.Memory.Lineage}
	must(t, server.Status().Update(t.Context(), p))
	r.find(on("a", 1).remembering("a off", "1x.1"))
	r.want(r.list(), "pvc-1", Leftover, "--erase")

	r.find(on("b", 3).remembering("b", "1x.1 2y.1 3z.1"))
	for _, p.Status.InDoubt = range []bool{false, true} {
		must(t, server.Status().Update(t.Context(), p))
		for _, report := range []Report{r.list(), r.recover(Options{}), r.recover(Options{}, "pvc-1")} {
			r.want(report, "pvc-1", Waiting, "kubectl annotate volumeplacement pvc-1 storage.sluice.dev/believe=b")
			if images := report.Volumes[0].Images; strings.Contains(report.Text(), "--erase") || images[0].Role != Stale || images[1].Role != Later {
				t.Errorf("the report is:\n%s", report.Text())
			}
		}
	}
	r.writes = 0
	if _, err := Erase(t.Context(), r.cluster, []string{"pvc-1"}, time.Minute); err == nil || !strings.Contains(err.Error(), "pvc-1-b is later than") {
		t.Errorf("got %v", err)
	}
}

func TestAForkIsCalledOneAndErasedOnlyByItsOwnName(t *testing.T) {
	for name, fork := range map[string]image{
		"unlisted":  on("b", 3).remembering("b", "1x.1 3z.1"),
		"set aside": on("b", 3).remembering("b", "1x.1 3z.1").with(func(s *api.OrphanedImageStatus) { s.SetAside = "20300101T000000Z-fork" }),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "a", "b")
			p := &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: "pvc-1"}, Spec: api.VolumePlacementSpec{
				Size: resource.MustParse("8Mi"), Replicas: []api.ReplicaLocation{{Backend: "c", Node: "c"}},
			}}
			r.create(p)
			p.Status = api.VolumePlacementStatus{Epoch: 2, Contents: api.ContentsInUse, InSync: set("c"), Lineage: on("c", 2).remembering("c", "1x.1 2y.1").Status.Memory.Lineage}
			must(t, server.Status().Update(t.Context(), p))
			r.find(on("a", 1).remembering("a b c", "1x.1"), fork)
			for _, report := range []Report{r.list(), r.recover(Options{})} {
				r.want(report, "pvc-1", Leftover, "The fork pvc-1-b, in /disk/replicas/pvc-1 on b, may hold writes that the volume lacks")
				if images := report.Volumes[0].Images; strings.Contains(report.Text(), "--erase pvc-1") || images[0].Role != Stale || images[1].Role != Fork {
					t.Errorf("the report is:\n%s", report.Text())
				}
			}
			asked := func(image string) bool { return found[api.OrphanedImage](r, image).Spec.Request != nil }
			_, err := Erase(t.Context(), r.cluster, []string{"pvc-1"}, time.Nanosecond)
			if err == nil || !strings.Contains(err.Error(), "--erase pvc-1-b") || asked("pvc-1-a") || asked("pvc-1-b") {
				t.Errorf("by the volume's name: %v", err)
			}
			if _, err := Erase(t.Context(), r.cluster, []string{"pvc-1-b"}, time.Nanosecond); err != nil || asked("pvc-1-a") || !asked("pvc-1-b") {
				t.Errorf("by its own name: %v", err)
			}
		})
	}
}

func TestAForkIsGivenUpOnlyWithAVolumeThatIsBeingErased(t *testing.T) {
	for _, setAside := range []string{"", "20300101T000000Z-fork"} {
		for _, erase := range []bool{false, true} {
			t.Run(fmt.Sprintf("set aside as %q, erase %t", setAside, erase), func(t *testing.T) {
				r := newRig(t, "b")
				p := &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: "pvc-1", Finalizers: []string{"example.com/held"}}, Spec: api.VolumePlacementSpec{
					Size: resource.MustParse("8Mi"), Replicas: []api.ReplicaLocation{{Backend: "c", Node: "c"}}, Erase: erase,
				}}
				r.create(p)
				p.Status = api.VolumePlacementStatus{Epoch: 2, Contents: api.ContentsInUse, InSync: set("c"), Lineage: on("c", 2).remembering("c", "1x.1 2y.1").Status.Memory.Lineage}
				must(t, server.Status().Update(t.Context(), p))
				must(t, server.Delete(t.Context(), p))
				r.find(on("b", 3).remembering("b", "1x.1 3z.1").with(func(s *api.OrphanedImageStatus) { s.SetAside = setAside }))
				if text := r.list().Text(); strings.Contains(text, "may hold writes") == erase {
					t.Errorf("the report is:\n%s", text)
				}
				_, err := Erase(t.Context(), r.cluster, []string{"pvc-1"}, time.Nanosecond)
				if asked := found[api.OrphanedImage](r, "pvc-1-b").Spec.Request != nil; asked != erase || (err == nil) != erase {
					t.Errorf("erased by the volume's name: %t, %v", asked, err)
				}
			})
		}
	}
}
