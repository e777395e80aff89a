package controllers

import (
	"fmt"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/volume"
)

// replicated starts a controller, and makes a volume on a and b.
func replicated(t *testing.T, replaceAfter time.Duration, contract string) (*world, *api.VolumePlacement) {
	w := newWorld(t)
	w.options.ReplaceAfter = replaceAfter
	w.start()
	w.backends(roomy, "a", "b")
	p := w.place("v", "1Gi", contract)
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	return w, p
}

// setMembers does what an engine would, once each backend has its image.
func (w *world) setMembers(p *api.VolumePlacement, backends ...string) {
	w.Helper()
	await(w, "the images", func() error {
		get(w, p).Status.InSync = nil
		for _, name := range backends {
			image := volume.Image(p, name)
			if image == nil {
				return fmt.Errorf("%s has none", name)
			}
			p.Status.InSync = append(p.Status.InSync, api.Member{Backend: name, ID: image.ID})
		}
		p.Status.Epoch++
		return server.Status().Update(w.Context(), p)
	})
}

// age makes n outages as old as they may get.
func (w *world) age(p *api.VolumePlacement, n int) { w.Helper(); w.ageBy(p, n, never) }

func (w *world) ageBy(p *api.VolumePlacement, n int, by time.Duration) {
	w.Helper()
	await(w, "the outages", func() error {
		if len(get(w, p).Status.Outages) != n {
			return fmt.Errorf("they are %v", p.Status.Outages)
		}
		for i := range p.Status.Outages {
			p.Status.Outages[i].Since = metav1.NewTime(time.Now().Add(-by))
		}
		return server.Status().Update(w.Context(), p)
	})
}

// awaitLook returns once the controller has acted on p as it is now.
func (w *world) awaitLook(p *api.VolumePlacement) {
	w.Helper()
	w.patch(p, fmt.Sprintf("{metadata: {labels: {%s: ''}}}", api.NodeLabel("stray")))
	await(w, "a stray label to be taken off", func() error {
		if _, has := get(w, volumeNamed(p.Name)).Labels[api.NodeLabel("stray")]; has {
			return fmt.Errorf("it is still there")
		}
		return nil
	})
}

func TestAbsentReplicaIsReplacedAndRemovedOnItsReturn(t *testing.T) {
	w, p := replicated(t, time.Second, "")
	w.backends(roomy, "c")
	revive := w.kill("b")
	w.awaitReplicas("v", "a", "b", "c")
	w.awaitLedger("c", "v")
	if !volume.IsMember(get(w, p), "b") || volume.IsMember(p, "c") {
		t.Errorf("the controller has changed the in-sync set to %v", p.Status.InSync)
	}

	w.setMembers(p, "a", "c")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.awaitReplicas("v", "a", "b-", "c")
	w.awaitLedger("b", "v")
	revive()
	w.awaitReplicas("v", "a", "c")
	w.awaitLedger("b")
}

func TestShortOutageReplacesNothing(t *testing.T) {
	w, p := replicated(t, never, "")
	w.backends(roomy, "c")
	w.awaitReady("c")
	revive := w.kill("b")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, "1 of 2", "b is not Ready (PathMissing)")
	w.setMembers(p, "a")
	revive()
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, "b is catching up")
	if len(p.Status.Outages) > 0 {
		t.Errorf("a replica that is catching up counts as out: %v", p.Status.Outages)
	}
	w.awaitReplicas("v", "a", "b")
}

func TestReplicaIsKeptWhileThereIsNowhereElse(t *testing.T) {
	w, p := replicated(t, never, "")
	w.kill("b")
	w.age(p, 1)
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, "No replacement")
	w.awaitReplicas("v", "a", "b")
	w.backends(roomy, "c")
	w.awaitReplicas("v", "a", "b", "c")
}

func TestLastMemberIsNeverRetired(t *testing.T) {
	w, p := replicated(t, never, "")
	w.backends(roomy, "c")
	w.awaitReady("c")
	w.setMembers(p, "b")
	w.kill("b")
	w.age(p, 1)
	w.awaitCondition(p, api.ConditionReady, api.ReasonUnavailable)
	w.awaitLook(p)
	w.awaitReplicas("v", "a", "b")
}

func TestOldReplicaIsKeptUntilTheNewIsInSync(t *testing.T) {
	w, p := replicated(t, never, "replicas: {max: 2}")
	w.backends(roomy, "c")
	w.kill("b")
	w.age(p, 1)
	w.awaitReplicas("v", "a", "b", "c")
	w.awaitLook(p)
	w.awaitReplicas("v", "a", "b", "c")
	w.setMembers(p, "a", "c")
	w.awaitReplicas("v", "a", "b-", "c")
}

func TestFaultyOrUnreachableReplicaIsReplaced(t *testing.T) {
	for words, harm := range map[string]func(*api.VolumePlacement){
		"bad magic": func(p *api.VolumePlacement) { *volume.Image(p, "b") = api.Image{Backend: "b", Fault: "bad magic"} },
		"no space": func(p *api.VolumePlacement) {
			p.Status.Unreachable = []api.Unreachable{{Backend: "b", Reason: "no space"}}
		},
	} {
		t.Run(words, func(t *testing.T) {
			w, p := replicated(t, never, "")
			w.backends(roomy, "c")
			w.setMembers(p, "a")
			editStatus(w, p, harm)
			w.awaitCondition(p, api.ConditionReplicated, api.ReasonDegraded, words)
			w.age(p, 1)
			w.awaitReplicas("v", "a", "b", "c")
			w.setMembers(p, "a", "c")
			w.awaitReplicas("v", "a", "c")
			w.awaitLedger("b")
		})
	}
}

func TestNewVolumeMovesOffABackendThatFailsIt(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a", "b")
	w.awaitReady("a", "b")
	w.agents["b"].Stop()
	p := w.place("v", "1Gi", "")
	w.awaitCondition(p, api.ConditionReady, api.ReasonCreating, "b has yet to make its image")
	w.backends(roomy, "c")
	w.kill("b")
	w.age(p, 1)
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.awaitReplicas("v", "a", "c")
	w.awaitLedger("b")
}

func TestRetiringMemberCanBeCopiedFrom(t *testing.T) {
	w, p := replicated(t, never, "")
	w.backends(roomy, "c")
	revive := w.kill("b")
	w.age(p, 1)
	w.setMembers(p, "a", "b", "c")
	w.awaitReplicas("v", "a", "b-", "c")
	w.setMembers(p, "b")
	w.kill("a")
	w.backends(roomy, "d")
	w.age(p, 1)
	revive()
	w.awaitReplicas("v", "a", "b-", "c", "d")
}

// expectReplicas checks that the controller leaves p with these replicas.
func (w *world) expectReplicas(p *api.VolumePlacement, want ...string) {
	w.Helper()
	w.awaitLook(p)
	w.awaitLook(p)
	w.awaitReplicas(p.Name, want...)
}

func TestOneCopyIsAnEmergencyUnlessTheNodeIsCordoned(t *testing.T) {
	w, p := replicated(t, never, "")
	w.backends(roomy, "c")
	three := w.place("three", "1Gi", "replicas: {min: 3}")
	w.awaitCondition(three, api.ConditionReplicated, api.ReasonInSync)
	w.backends(roomy, "d")
	w.awaitReady("d")
	w.cordon("b", true)
	revive := w.kill("b")
	w.ageBy(p, 1, time.Minute-liveness.AbsentAfter)
	w.ageBy(three, 1, time.Minute-liveness.AbsentAfter)
	w.expectReplicas(p, "a", "b")

	w.cordon("b", false)
	w.awaitReplicas("v", "a", "b", "d")
	w.expectReplicas(three, "a", "b", "c")
	revive()
	w.awaitReplicas("v", "a", "b")
	w.awaitLedger("d")
}

func TestDeletedNodeIsReplacedAtOnceAndNotOnACordonedOne(t *testing.T) {
	w, p := replicated(t, never, "")
	w.backends("capacity: 1Ti, bandwidth: 100Mi, iops: 1000", "c")
	w.backends(roomy, "d")
	w.awaitReady("c", "d")
	w.cordon("c", true)
	w.delete(nodeNamed("b"))
	w.awaitReplicas("v", "a", "b", "d")
	w.setMembers(p, "a", "b", "d")
	w.awaitReplicas("v", "a", "b-", "d")
}

func TestCordonedNodeIsTheLastResortAndNeverTheOnlyOne(t *testing.T) {
	w := claimWorld(t)
	w.backends("capacity: 1Ti, bandwidth: 100Mi, iops: 1000", "c")
	w.awaitReady("c")
	w.cordon("c", true)
	w.place("two", "1Gi", "")
	w.awaitReplicas("two", "a", "b")
	w.place("three", "1Gi", "replicas: {min: 3}")
	w.awaitReplicas("three", "a", "b", "c")

	w.cordon("b", true)
	w.taint("a", "karpenter.sh/disrupted")
	late := w.place("late", "1Gi", "")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonTooFewBackends, "a is on a node that is being removed", "b is on a cordoned node")
	w.cordon("b", false)
	w.awaitReplicas("late", "b", "c")
}

func TestNothingIsGivenUpInDoubt(t *testing.T) {
	w, p := replicated(t, never, "")
	w.backends(roomy, "c")
	w.kill("b")
	w.age(p, 1)
	w.awaitReplicas("v", "a", "b", "c")
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.InDoubt = true })
	w.setMembers(p, "a", "c")
	w.expectReplicas(p, "a", "b", "c")
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.InDoubt = false })
	w.awaitReplicas("v", "a", "b-", "c")
}
