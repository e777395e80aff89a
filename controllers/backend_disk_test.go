package controllers

import (
	"errors"
	"fmt"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

const single = "replicas: {min: 1}"

func (w *world) setSpace(name, reason string) {
	w.Helper()
	editStatus(w, backendNamed(name), func(b *api.StorageBackend) {
		meta.SetStatusCondition(&b.Status.Conditions, kube.Condition(api.ConditionSpaceAvailable, reason == api.ReasonSpaceFree, reason, "/disk was weighed"))
	})
}

func TestAFullBackendTakesNothingAndServesOn(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	p := w.place("v", "1Gi", single)
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)

	w.setSpace("a", api.ReasonFull)
	w.awaitCondition(backendNamed("a"), api.ConditionReady, api.ReasonFull)
	w.awaitCondition(p, api.ConditionSpaceAvailable, api.ReasonOutOfSpace, "none on a", "Free space")
	if !meta.IsStatusConditionTrue(p.Status.Conditions, api.ConditionReady) || len(p.Status.Outages) > 0 || !get(w, backendNamed("a")).Status.Uptime.Up {
		t.Errorf("its replica counts as away: %+v", p.Status)
	}
	late := w.place("late", "1Mi", single)
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonInsufficientCapacity, "a has no space to spare")

	w.setSpace("a", api.ReasonLowOnSpace)
	w.awaitReady("a")
	w.awaitCondition(p, api.ConditionSpaceAvailable, api.ReasonSpaceFree)
	w.awaitLook(late)
	w.awaitLedger("a", "v")
	w.setSpace("a", api.ReasonSpaceFree)
	w.awaitReplicas("late", "a")

	// A disk may be full only for a moment, which the engine alone sees.
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Holder, p.Status.NoSpaceOn = &api.Holder{Node: "a", Purpose: api.PurposeWorkload, Since: metav1.Now()}, "a"
	})
	w.awaitCondition(p, api.ConditionSpaceAvailable, api.ReasonOutOfSpace, "a write has failed")
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Holder = nil })
	w.awaitCondition(p, api.ConditionSpaceAvailable, api.ReasonSpaceFree)
}

func TestUnnamedImagesCountAgainstAStatedCapacity(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends("capacity: 3Gi", "a")
	w.awaitReady("a")
	unnamed := func(size string) {
		editStatus(w, backendNamed("a"), func(b *api.StorageBackend) { b.Status.Space = &api.Space{Unnamed: resource.MustParse(size)} })
	}
	unnamed("4Gi")
	w.awaitCondition(backendNamed("a"), api.ConditionReservationsCovered, api.ReasonOverbooked, "no volume names take 4Gi")
	unnamed("2Gi")
	w.awaitCondition(w.place("v", "2Gi", single), api.ConditionAdmitted, api.ReasonInsufficientCapacity, "a has 1Gi free")
	unnamed("0")
	w.awaitReplicas("v", "a")
}

func TestADiskIsBookedByFootprintsAndAStatedCapacityBySizes(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends("capacity: 2Gi", "a")
	a := backendNamed("a")
	awaitRoom := func(want string) {
		t.Helper()
		await(t, "the reserved size, the footprint and the free size", func() error {
			s := get(w, a).Status
			return same([]string{fmt.Sprint(&s.Reserved.Size, s.Footprint, &s.Free.Size)}, []string{want})
		})
	}
	setCapacity := func(size string) {
		editStatus(w, a, func(b *api.StorageBackend) { b.Status.Capacity = new(resource.MustParse(size)) })
	}
	for _, name := range []string{"v", "w"} {
		w.awaitCondition(w.place(name, "1Gi", single), api.ConditionReady, api.ReasonAvailable)
	}
	awaitRoom("2Gi 2102Mi 0")
	w.awaitCondition(a, api.ConditionReservationsCovered, api.ReasonCovered)

	// This is how an upgrade finds a disk that has been filled with sizes.
	setCapacity("2Gi")
	w.patch(a, "{spec: {capacity: null}}")
	w.awaitCondition(a, api.ConditionReservationsCovered, api.ReasonOverbooked, "checksums and logs", "54Mi short")
	v := volumeNamed("v")
	w.patch(v, "{spec: {requested: {replicas: {min: 1}, weight: 7}}}")
	await(t, "the new contract", func() error { return same([]string{fmt.Sprint(get(w, v).Spec.Contract.Weight)}, []string{"7"}) })
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	w.awaitLedger("a", "v", "w")

	setCapacity("3152Mi")
	late := w.place("late", "1Gi", single)
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonInsufficientCapacity, "a has 1023Mi free", "size 1023Mi")
	awaitRoom("2102Mi 2102Mi 1023Mi")
	setCapacity("3153Mi")
	w.awaitReplicas("late", "a")
	awaitRoom("3153Mi 3153Mi 0")
}

func TestAVolumeGoesOnlyWhereItsImageFitsInAFile(t *testing.T) {
	w := newWorld(t)
	w.options.ReplaceAfter = time.Second
	w.start()
	w.backends("capacity: 100Ti", "a", "b", "c")
	w.awaitReady("a", "b", "c")
	limit := func(name, size string) {
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) { b.Status.MaxFileSize = new(resource.MustParse(size)) })
	}
	// No agent has said anything yet.
	p := w.place("v", "16Ti", "")
	w.awaitCondition(p, api.ConditionAdmitted, api.ReasonInsufficientCapacity, "a holds volumes of up to 16777215Mi", "with size 15.9Ti", "XFS")
	if free := get(w, backendNamed("a")).Status.Free.Size; free.String() != "100Ti" {
		t.Errorf("%v is free", &free)
	}
	limit("a", "4Ti")
	limit("b", "1Ei")
	limit("c", "1Ei")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.awaitReplicas("v", "b", "c")

	w.patch(backendNamed("c"), "{spec: {drain: true}}")
	w.awaitCondition(backendNamed("c"), api.ConditionDrained, api.ReasonDrainBlocked, "a holds volumes of up to 4194304Mi")
	w.kill("c")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, "a holds volumes of up to 4194304Mi")
	w.awaitLedger("a")
	limit("a", "16Ti")
	w.awaitLedger("a", "v")
}

func TestBackendsOnOneFilesystemDoNotGiveOutTheSameRoom(t *testing.T) {
	w := newWorld(t)
	books := ledger.Ledger{Live: server, Status: server.Status()}
	for name, other := range map[string]string{"a": "b", "b": "a"} {
		w.create("StorageBackend", name, fmt.Sprintf("{disk: {node: one, path: /%s}}", name))
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) {
			b.Status.Capacity, b.Status.Space = new(resource.MustParse("3Gi")), &api.Space{SharedWith: []string{other}}
		})
	}
	for _, c := range []struct {
		volume, backend string
		size            placement.Bytes
		want            error
	}{{"first", "a", 2 << 30, nil}, {"second", "b", 962 << 20, ledger.ErrStale}, {"third", "b", 961 << 20, nil}} {
		booking := placement.Booking{Resources: placement.Resources{Size: c.size}}
		if err := books.Reserve(t.Context(), ledger.Backend{StorageBackend: backendNamed(c.backend)}, w.place(c.volume, c.size.String(), single), booking); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.volume, err, c.want)
		}
	}
}

func TestAnIdleVolumeWhoseOnlyCopyIsGoneSaysSo(t *testing.T) {
	w, p := replicated(t, never, "")
	images := p.DeepCopy().Status.Images
	lose := func(name string) {
		editStatus(w, p, func(p *api.VolumePlacement) {
			*volume.Image(p, name) = api.Image{Backend: name, Fault: "missing", Missing: true}
		})
	}
	// The other may have it for as long as its disk is only away.
	revive := w.kill("b")
	w.awaitCondition(backendNamed("b"), api.ConditionReady, api.ReasonPathMissing)
	lose("a")
	lose("b")
	// A look writes the status last, so the first is over once the second has begun.
	w.awaitLook(p)
	w.awaitLook(p)
	w.awaitCondition(p, api.ConditionReady, api.ReasonUnavailable, "a has a faulty image")
	revive()
	w.awaitCondition(p, api.ConditionReady, api.ReasonDataLost, "wiped or replaced")
	w.awaitCondition(p, api.ConditionDataIntact, api.ReasonDataLost)

	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Images = images })
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
}

func TestABackendWhoseDiskIsGoneCanBeDeleted(t *testing.T) {
	w, p := replicated(t, never, "")
	w.kill("b")
	w.awaitCondition(backendNamed("b"), api.ConditionReady, api.ReasonPathMissing)
	w.delete(backendNamed("b"))
	w.awaitGone(backendNamed("b"))
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, "b no longer exists")
	w.delete(p)
	w.awaitGone(p)
}

func TestAControlPlaneNodeHasADefaultBackendOnlyIfItRunsWorkloads(t *testing.T) {
	w := newWorld(t)
	w.options.DefaultBackends = true
	w.start()
	node := &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "a"}}
	server.AddNode(t, "a", map[string]string{"node-role.kubernetes.io/control-plane": ""})
	p := w.place("v", "1Gi", single)
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	editStatus(w, backendNamed("a"), func(b *api.StorageBackend) { b.Status.Space = &api.Space{} })

	w.patch(node, "{spec: {taints: [{key: node-role.kubernetes.io/control-plane, effect: NoSchedule}]}}")
	await(t, "the backend to be closed", func() error {
		return same([]string{get(w, backendNamed("a")).Closed()}, []string{"is on a control-plane node"})
	})
	late := w.place("late", "1Gi", single)
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonTooFewBackends, "a is on a control-plane node")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)

	// Its replicas outlast the loss of the object.
	w.delete(late)
	w.awaitGone(late)
	must(t, server.Purge(backendNamed("a")))
	w.awaitLedger("a", "v")
	editStatus(w, backendNamed("a"), func(b *api.StorageBackend) { b.Status.Space = &api.Space{} })
	w.delete(p)
	w.awaitGone(backendNamed("a"))

	// The nodes are seen to in order, so a has had its turn by then.
	server.AddNode(t, "b", nil)
	w.awaitReady("b")
	w.awaitGone(backendNamed("a"))
	w.patch(node, "{spec: {taints: null}}")
	w.awaitReady("a")
}
