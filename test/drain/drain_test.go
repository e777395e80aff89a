//go:build cluster

package drain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func awaitHeld(t *testing.T, node h.Node, words ...string) {
	t.Helper()
	h.Await(t, fmt.Sprintf("an event of %s that says %q", node, words), func() error {
		return h.Contains(kubectl(t, "--namespace=kube-system", "events", "--for", "node/"+string(node)), append(words, "DrainHeld")...)
	})
}

func TestDrainForARebootIsQuickAndCopiesNothing(t *testing.T) {
	first, second, _ := awayFromController(t)
	ns := h.NewNamespace(t)
	uncordonAfter(t)
	var volume *h.Volume
	onlyOn(t, []h.Node{first, second}, func() { volume = ns.Volume("data", "{size: 16Mi, volumeMode: Block}", nil) })
	awaitRemovable(t, first)
	generation, began := volume.Placement().Generation, time.Now()
	h.Must(t, drain(first, 30*time.Second))
	t.Logf("the drain of a node with a spare replica took %v", time.Since(began).Round(time.Second))
	kubectl(t, "uncordon", string(first))
	awaitRemovable(t, first)
	if p := volume.Placement(); p.Generation != generation {
		t.Errorf("the replicas have changed to %+v", p.Spec.Replicas)
	}
}

func TestDrainWithEveryNodeCordonedSaysWhyAndEndsOnceOneHasRoom(t *testing.T) {
	spare, other, node := awayFromController(t)
	ns := h.NewNamespace(t)
	uncordonAfter(t)
	var pair, single *h.Volume
	var pairSum, singleSum string
	onlyOn(t, []h.Node{node, other}, func() { pair, pairSum = written(ns, "pair", "{size: 16Mi}", node) })
	onlyOn(t, []h.Node{node}, func() { single, singleSum = written(ns, "single", "{size: 16Mi, replicas: {min: 1}}", node) })
	awaitRemovable(t, node)

	evicted := h.Controller.Pods(t)[0].Name
	kubectl(t, "cordon", "--selector", corev1.LabelHostname)
	ended := make(chan error, 1)
	go func() { ended <- drain(node, long) }()
	h.Await(t, "a controller in place of the one that was evicted", func() error {
		if pods := h.Controller.Pods(t); len(pods) != 1 || pods[0].Name == evicted || pods[0].Status.Phase != corev1.PodRunning {
			return errors.New("none runs")
		}
		return nil
	})
	awaitHeld(t, node, "last in-sync replica of "+ns.Name, "No copy can be made", "uncordon another node")
	select {
	case err := <-ended:
		t.Fatalf("the drain ended with no node to copy to: %v", err)
	default:
	}

	kubectl(t, "uncordon", string(spare))
	h.Must(t, <-ended)
	for volume, sum := range map[*h.Volume]string{pair: pairSum, single: singleSum} {
		if members := volume.InSync(); !slices.Contains(members, string(spare)) {
			t.Fatalf("the drain ended with %s on %v", volume.Name, members)
		}
		volume.Pod(volume.Name, spare).Expect(4, sum)
	}
}

func TestGuardHoldsThoughNeitherItNorTheControllerRuns(t *testing.T) {
	node, _, _ := awayFromController(t)
	ns := h.NewNamespace(t)
	system := func(args ...string) { kubectl(t, append([]string{"--namespace", h.SystemNamespace}, args...)...) }
	setImage := func(image string) {
		system("patch", "podtemplate/sluice-guard", "--patch", `{"template": {"spec": {"containers": [{"name": "guard", "image": "`+image+`"}]}}}`)
	}
	uncordonAfter(t)
	t.Cleanup(func() {
		setImage("localhost/sluice:dev")
		system("scale", "deployment/sluice-controller", "--replicas=1")
	})
	setImage("localhost/absent:dev")
	ns.Volume("single", "{size: 16Mi, replicas: {min: 1}}", h.On(node))
	awaitRemovable(t, node)
	guards := guardsOn(t, node)
	for _, guard := range guards {
		if critical(guard) {
			t.Errorf("%s may evict a user's pod", guard.Name)
		}
		h.Await(t, "the kubelet to fail to start "+guard.Name, func() error {
			return h.Contains(kubectl(t, "--namespace", h.SystemNamespace, "events", "--for", "pod/"+guard.Name), "Failed")
		})
	}
	system("scale", "deployment/sluice-controller", "--replicas=0")
	for _, pod := range h.Controller.Pods(t) {
		h.AwaitGone(t, &pod)
	}

	h.Must(t, h.TryPatch(object(node), "{spec: {unschedulable: true}}"))
	h.Must(t, evict(&guards[0]))
	if err := evict(&guards[1]); !apierrors.IsTooManyRequests(err) {
		t.Fatalf("the eviction of the second guard got %v", err)
	}
	h.Refused(t, drain(node, 7*time.Second, "--grace-period=0"), "sluice-guard-", "disruption budget")
	h.Must(t, drain(node, h.WaitTimeout, "--disable-eviction"))
}

func TestVolumeWithOneCopyGetsAnotherWithinAMinute(t *testing.T) {
	victim, second, third := awayFromController(t)
	ns := h.NewNamespace(t)
	var idle, busy *h.Volume
	var sum string
	onlyOn(t, []h.Node{victim, second}, func() {
		idle, sum = written(ns, "idle", "{size: 16Mi}", second)
		busy = ns.Volume("busy", "{size: 16Mi}", nil)
	})
	busy.Pod("writer", second).Fill(4)

	victim.Stop(t)
	stopped := time.Now()
	for _, volume := range []*h.Volume{busy, idle} {
		h.Await(t, "a third replica of "+volume.Name, func() error {
			if replicas := volume.Placement().Spec.Replicas; len(replicas) != 3 {
				return fmt.Errorf("it has %+v", replicas)
			}
			return nil
		})
		took := time.Since(stopped)
		t.Logf("the %s volume's new replica was started %v after its node was lost", volume.Name, took.Round(time.Second))
		if took > time.Minute {
			t.Error("the limit is a minute")
		}
	}
	busy.AwaitInSync(h.On(second, third))
	idle.AwaitInSync(h.On(second, third))
	idle.Pod("reader", third).Expect(4, sum)
}

func TestNewAgentIsReadyOnlyOnceItsReplicasHaveCaughtUp(t *testing.T) {
	victim, second, _ := awayFromController(t)
	slow := victim.NewBackend(t, victim.Folder(t), "{capacity: 1Gi, bandwidth: 2Mi, iops: 1000}")
	backends := append(h.On(second), slow)
	volume := h.NewNamespace(t).Volume("data", "{size: 64Mi, volumeMode: Block}", backends)
	pod := volume.Pod("writer", second)
	victim.Cut(t)
	pod.Fill(1)
	volume.AwaitInSync(h.On(second))
	pod.Fill(48)

	agent := func() corev1.Pod {
		agents := slices.DeleteFunc(h.Agent.Pods(t), func(pod corev1.Pod) bool { return pod.Spec.NodeName != string(victim) })
		return append(agents, corev1.Pod{})[0]
	}
	old := agent()
	h.Must(t, h.Client.Delete(context.Background(), &old))
	victim.Heal(t)
	waited := false
	h.Await(t, "the new agent to be ready", func() error {
		now := agent()
		if now.UID == old.UID || now.Status.Phase != corev1.PodRunning {
			return errors.New("it has yet to start")
		}
		if !now.Status.ContainerStatuses[0].Ready {
			waited = waited || len(volume.InSync()) == 1
			return errors.New("it is not")
		}
		return nil
	})
	if members := volume.InSync(); len(members) != 2 || !waited {
		t.Errorf("the agent was ready with %v in sync; it was seen to wait: %v", members, waited)
	}
	volume.Await(h.True(api.ConditionReplicated))
}
