package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	eventsv1 "k8s.io/api/events/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/move"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// hastyWorld sheds load at once, and drops no replica for being cold.
func hastyWorld(t *testing.T) *world {
	w := newWorld(t)
	w.options.Moves.Cooldown, w.options.Moves.MoveAfter, w.options.Moves.ColdAfter = 0, 0, never
	return w
}

// report plays an agent whose backend is used by these volumes alone.
func (w *world) report(name string, busiest ...api.VolumeLoad) {
	w.Helper()
	load := &api.BackendLoad{Busiest: busiest}
	for _, each := range busiest {
		load.BestEffort += each.Percent
	}
	editStatus(w, backendNamed(name), func(b *api.StorageBackend) { b.Status.Load = load })
}

func uses(volume string, percent int32) api.VolumeLoad {
	return api.VolumeLoad{Volume: volume, Percent: percent}
}

// engines plays all volumes' engines: a replica with an image is in sync at once,
// and a retiring one leaves. The test fails if one is retired too soon.
func (w *world) engines() (stop func()) {
	return apitest.Background(w, func(ctx context.Context) error {
		for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
			var list api.VolumePlacementList
			_ = server.List(ctx, &list)
			for _, p := range list.Items {
				var members []api.Member
				staying := 0
				for _, each := range p.Spec.Replicas {
					if image := volume.Image(&p, each.Backend); image != nil && !each.Retiring {
						members = append(members, api.Member{Backend: each.Backend, ID: image.ID})
					}
					if volume.IsMember(&p, each.Backend) && !each.Retiring {
						staying++
					}
				}
				if len(p.Status.InSync) == 0 || slices.Equal(members, p.Status.InSync) {
					continue
				}
				if staying < int(p.Spec.Contract.Replicas.Min) {
					return fmt.Errorf("%s is left with %d members: %+v", p.Name, staying, p.Spec.Replicas)
				}
				p.Status.InSync = members
				_ = server.Status().Update(ctx, &p)
			}
		}
		return nil
	})
}

func (w *world) awaitEvent(name, reason string, words ...string) {
	w.Helper()
	w.awaitEventOf(volumeNamed(name), reason, words...)
}

func (w *world) awaitEventOf(object client.Object, reason string, words ...string) {
	w.Helper()
	name, uid := object.GetName(), get(w, object).GetUID()
	await(w, fmt.Sprintf("%s to have an event %s %q", name, reason, words), func() error {
		var list eventsv1.EventList
		must(w, server.List(w.Context(), &list))
		var notes []string
		for _, e := range list.Items {
			if e.Regarding.UID != uid {
				continue
			}
			if e.Reason == reason && !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(e.Note, word) }) {
				return nil
			}
			notes = append(notes, e.Reason+": "+e.Note)
		}
		return fmt.Errorf("it has %q", notes)
	})
}

// awaitMoverLook returns once the mover has acted on a backend as it is now.
func (w *world) awaitMoverLook(name string) {
	w.Helper()
	editStatus(w, backendNamed(name), func(b *api.StorageBackend) { b.Status.Drain = &api.Drain{Remaining: -1} })
	await(w, "a wrong figure to be put right", func() error {
		if drain := get(w, backendNamed(name)).Status.Drain; drain != nil && drain.Remaining < 0 {
			return fmt.Errorf("it is still there")
		}
		return nil
	})
}

func (w *world) expectNoMove(source string, volumes ...string) {
	w.Helper()
	w.awaitMoverLook(source)
	for _, name := range volumes {
		if p := get(w, volumeNamed(name)); p.Spec.Move != nil || !volume.HasReplica(p, source) {
			w.Fatalf("%s should stay on %s: its move is %+v, and its replicas are %+v", name, source, p.Spec.Move, p.Spec.Replicas)
		}
	}
}

// awaitSpread waits until so many of a volume's readers are on each backend.
func (w *world) awaitSpread(name string, want ...string) {
	w.Helper()
	await(w, fmt.Sprintf("the readers of %s to be spread as %v", name, want), func() error {
		p := get(w, volumeNamed(name))
		var got []string
		for _, each := range p.Spec.Replicas {
			got = append(got, fmt.Sprint(volume.ReadersOn(p.Spec.Grants, each.Backend)))
		}
		return same(got, want)
	})
}

func TestHotReadOnlyVolumeGainsReplicasAndLosesThemWhenCold(t *testing.T) {
	w := hastyWorld(t)
	stop := w.start()
	w.engines()
	w.backends(roomy, "a")
	p := w.share("v", "replicas: {min: 1, max: 3}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.backends(roomy, "b", "c", "d")
	w.awaitReady("b", "c", "d")
	w.ask(p, api.AccessRead, "n1", "n2", "n3", "n4", "n5", "n6")
	w.awaitSpread("v", "6")

	// Each backend is as busy as it can be while it has a reader.
	saturate := apitest.Background(t, func(ctx context.Context) error {
		for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
			p := volumeNamed("v")
			_ = server.Get(ctx, kube.Named("v"), p)
			for _, g := range p.Spec.Grants {
				if b := backendNamed(g.Backend); server.Get(ctx, kube.Named(g.Backend), b) == nil && b.Status.Load == nil {
					b.Status.Load = &api.BackendLoad{BestEffort: 100, Busiest: []api.VolumeLoad{uses("v", 100)}}
					_ = server.Status().Update(ctx, b)
				}
			}
		}
		return nil
	})
	w.awaitSpread("v", "2", "2", "2")
	w.awaitEvent("v", "MoveFinished", "takes readers", "a has under 20% left", "100Mi/s")
	saturate()
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	for _, name := range volume.Backends(p) {
		w.report(name, uses("v", 100))
	}
	for _, name := range volume.Backends(p) {
		w.expectNoMove(name, "v")
	}

	// Only now may a second make a replica cold. Before, a new one would be, until its load was reported.
	stop()
	w.options.Moves.ColdAfter = time.Second
	w.start()

	// The readers stay attached, and fall idle.
	for _, name := range volume.Backends(p) {
		w.report(name)
	}
	w.awaitSpread("v", "6")
	w.awaitEvent("v", "ReplicaDropped", "to spare")
	for _, name := range []string{"a", "b", "c", "d"} {
		if !volume.HasReplica(get(w, volumeNamed("v")), name) {
			w.awaitLedger(name)
		}
	}
}

func TestRefusedReaderGetsAReplica(t *testing.T) {
	w := hastyWorld(t)
	w.start()
	w.engines()
	w.backends(roomy, "a")
	p := w.share("v", "replicas: {min: 1, max: 2}, bandwidth: {reserved: 50Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.backends(roomy, "b")
	w.awaitReady("b")
	w.ask(p, api.AccessRead, "n1", "n2")
	w.awaitGrants("v", "n1:a", "n2:b")
	w.awaitReserved("a:50Mi", "b:50Mi")

	// The extra replica stands in for one that fails.
	w.withdraw(p, "n1")
	w.kill("a")
	w.age(p, 1)
	w.awaitReplicas("v", "a-", "b")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
}

func TestNewBackendTakesAWrittenVolumeAndItDoesNotSwingBack(t *testing.T) {
	w := hastyWorld(t)
	stop := w.start()
	w.backends(roomy, "a")
	w.patch(backendNamed("a"), "{metadata: {labels: {pin: here}}}")
	pinned := w.place("pinned", "1Gi", "replicas: {min: 1}, backendSelector: {matchLabels: {pin: here}}")
	p := w.place("v", "1Gi", "replicas: {min: 1, max: 1}, bandwidth: {reserved: 10Mi}")
	w.awaitCondition(pinned, api.ConditionReplicated, api.ReasonInSync)
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.report("a", uses("pinned", 55), uses("v", 40))
	w.expectNoMove("a", "pinned", "v")

	w.backends(roomy, "b")
	w.awaitReady("b")
	w.awaitMoverLook("a")
	w.awaitReplicas("v", "a", "b")
	w.awaitReserved("a:10Mi", "b:10Mi")
	w.awaitLook(p)
	w.awaitReplicas("v", "a", "b")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.engines()
	w.awaitReplicas("v", "b")
	w.awaitReserved("a:0", "b:10Mi")
	w.awaitEvent("v", "MoveFinished", "on a has moved to b", "40Mi/s of it by this volume")

	stop()
	w.report("a")
	w.report("b", uses("gone", 55), uses("v", 40))
	w.start()
	w.expectNoMove("b", "v")
	w.awaitReplicas("pinned", "a")
}

func TestFailedCopyLeavesNothingBehind(t *testing.T) {
	w := newWorld(t)
	w.options.Moves.GiveUpAfter = time.Second
	w.start()
	w.backends(roomy, "a")
	p := w.place("v", "1Gi", "replicas: {min: 1}, bandwidth: {reserved: 10Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.backends(roomy, "dies")
	w.awaitReady("dies")
	w.drain("a", true)
	w.awaitReplicas("v", "a", "dies")
	await(t, "the copy's image", func() error { return same([]string{fmt.Sprint(len(get(w, p).Status.Images))}, []string{"2"}) })
	revive := w.kill("dies")
	w.awaitReplicas("v", "a", "dies-")
	w.awaitLedger("dies")
	w.awaitEvent("v", "MoveAbandoned", "dies is not Ready")

	w.backends(roomy, "full")
	w.awaitReady("full")
	w.awaitMoverLook("a")
	w.awaitReplicas("v", "a", "dies-", "full")
	// The engine starts the copy again and again.
	await(t, "the copy to be given up", func() error {
		editStatus(w, p, func(p *api.VolumePlacement) {
			if len(p.Status.Unreachable) > 0 && len(p.Status.Outages) > 0 {
				p.Status.Unreachable = nil
			} else if volume.IsMoveTarget(p, "full") {
				p.Status.Unreachable = []api.Unreachable{{Backend: "full", Reason: "no space left"}}
			}
		})
		w.awaitLook(p)
		if get(w, p).Spec.Move != nil {
			return fmt.Errorf("it goes on")
		}
		return nil
	})
	w.awaitLedger("full")
	w.awaitCondition(backendNamed("a"), api.ConditionDrained, api.ReasonDrainBlocked, "full failed a copy", "no space left")
	revive()
	if source := volume.Location(get(w, volumeNamed("v")), "a"); source.Superseded || source.Retiring || source.Floor.BytesPerSecond != 10<<20 {
		t.Errorf("the source has been touched: %+v", source)
	}
	await(t, "the image on the disk that died to go", func() error {
		if at := volume.Location(get(w, volumeNamed("v")), "dies"); at != nil && at.Forsaken {
			return fmt.Errorf("it is still listed")
		}
		return nil
	})
}

func TestMoveOptionsAreChecked(t *testing.T) {
	must(t, move.DefaultOptions().Validate())
	for _, field := range []string{"atOnce", "perBackend", "giveUpAfter", "headroomPercent"} {
		expect(t, "no options", move.Options{}.Validate(), field)
	}
}
