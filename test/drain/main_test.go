//go:build cluster

// Package drain drains nodes as kubectl and Karpenter do, and replaces them. It
// evicts whatever runs on them, so it needs the cluster to itself.
package drain

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// long is a drain's time to end by itself, copies and a new controller included.
const long = 4 * time.Minute

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	out, err := h.TryKubectl("", args...)
	h.Must(t, err)
	return out
}

func drain(node h.Node, timeout time.Duration, flags ...string) error {
	_, err := h.TryKubectl("", append([]string{
		"drain", string(node), "--ignore-daemonsets", "--delete-emptydir-data", "--timeout", timeout.String(),
	}, flags...)...)
	return err
}

// uncordonAfter puts all nodes back in service when the test ends.
func uncordonAfter(t *testing.T) {
	t.Cleanup(func() {
		kubectl(t, "uncordon", "--selector", corev1.LabelHostname)
		h.AwaitHealthy(t)
	})
}

func object(node h.Node) *corev1.Node {
	return &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: string(node)}}
}

func evict(pod *corev1.Pod) error {
	return h.Client.SubResource("eviction").Create(context.Background(), pod,
		&policyv1.Eviction{DeleteOptions: &metav1.DeleteOptions{Preconditions: &metav1.Preconditions{UID: &pod.UID}}})
}

func podsOn(t *testing.T, node h.Node, options ...client.ListOption) []corev1.Pod {
	t.Helper()
	var pods corev1.PodList
	h.List(t, &pods, append(options, client.MatchingFields{"spec.nodeName": string(node)})...)
	return pods.Items
}

func guardsOn(t *testing.T, node h.Node) []corev1.Pod {
	t.Helper()
	return podsOn(t, node, client.MatchingLabels{"app.kubernetes.io/component": "guard"})
}

// awaitRemovable waits until a node has guards, and no budget is one that Karpenter,
// Cluster Autoscaler or an upgrade's check would stop at.
func awaitRemovable(t *testing.T, node h.Node) {
	t.Helper()
	h.Await(t, "every budget to allow an eviction", func() error {
		var budgets policyv1.PodDisruptionBudgetList
		h.List(t, &budgets)
		for _, budget := range budgets.Items {
			if budget.Status.DisruptionsAllowed == 0 {
				return fmt.Errorf("%s has %+v", budget.Name, budget.Status)
			}
		}
		if guards := guardsOn(t, node); len(guards) != 2 {
			return fmt.Errorf("%s has %d guards", node, len(guards))
		}
		return nil
	})
}

// drainAsKarpenter follows its termination controller. That taints the deleted Node and
// does not cordon it. It lists the pods each second, evicts the critical ones last, and
// waits for none that has ended, tolerates the taint or is long overdue.
func drainAsKarpenter(t *testing.T, node h.Node) {
	t.Helper()
	taint := corev1.Taint{Key: "karpenter.sh/disrupted", Effect: corev1.TaintEffectNoSchedule}
	h.Must(t, h.TryPatch(object(node), "{metadata: {finalizers: [karpenter.sh/termination]}}"))
	h.Delete(t, object(node))
	kubectl(t, "taint", "node", string(node), taint.ToString())
	for began := time.Now(); ; time.Sleep(time.Second) {
		waiting := slices.DeleteFunc(podsOn(t, node), func(pod corev1.Pod) bool {
			return pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed ||
				pod.DeletionTimestamp != nil && time.Since(pod.DeletionTimestamp.Time) > time.Minute ||
				slices.ContainsFunc(pod.Spec.Tolerations, func(each corev1.Toleration) bool { return each.ToleratesTaint(logr.Discard(), &taint, false) })
		})
		if len(waiting) == 0 {
			return
		}
		if time.Since(began) > long {
			t.Fatalf("%s still waits for %s: %s", node, waiting[0].Name, kubectl(t, "--namespace=kube-system", "events", "--for", "node/"+string(node)))
		}
		if ordinary := slices.DeleteFunc(slices.Clone(waiting), critical); len(ordinary) > 0 {
			waiting = ordinary
		}
		for _, pod := range waiting {
			if err := evict(&pod); !apierrors.IsTooManyRequests(err) && !apierrors.IsConflict(err) {
				h.Must(t, client.IgnoreNotFound(err))
			}
		}
	}
}

func critical(pod corev1.Pod) bool {
	return pod.Spec.PriorityClassName == "system-cluster-critical" || pod.Spec.PriorityClassName == "system-node-critical"
}

func drainAsKubectl(t *testing.T, node h.Node) {
	t.Helper()
	h.Must(t, drain(node, long))
}

// terminate ends a node for good: its power, its Node and its disk. One of the same name starts when the test ends.
func terminate(t *testing.T, node h.Node) {
	t.Helper()
	t.Cleanup(func() { node.Start(t) })
	h.Run(t, "hack/node", string(node), "stop")
	h.Delete(t, object(node))
	h.Must(t, client.IgnoreNotFound(h.TryPatch(object(node), "{metadata: {finalizers: null}}")))
	node.Wipe(t)
}

// mendAfter waits, once the nodes that were terminated have been started, until they are as the other tests expect.
func mendAfter(t *testing.T) {
	t.Cleanup(func() {
		h.AwaitHealthy(t)
		h.Must(t, h.LabelBackends())
	})
}

// awayFromController names the two nodes that do not run it, and the one that does.
func awayFromController(t *testing.T) (first, second, controller h.Node) {
	t.Helper()
	h.AwaitHealthy(t)
	controller = h.Node(h.Controller.Pods(t)[0].Spec.NodeName)
	others := slices.DeleteFunc(slices.Clone(h.Nodes), func(n h.Node) bool { return n == controller })
	return others[0], others[1], controller
}

// written makes a volume that may be on any node, and that no pod uses. It returns the checksum of its first 4 MiB.
func written(ns *h.Namespace, name, spec string, writer h.Node) (*h.Volume, string) {
	volume := ns.Volume(name, spec, nil)
	pod := volume.Pod(name, writer)
	sum := pod.Fill(4)
	pod.Delete()
	volume.AwaitDetached()
	return volume, sum
}

// onlyOn keeps new replicas to some nodes while it runs create.
func onlyOn(t *testing.T, nodes []h.Node, create func()) {
	t.Helper()
	for _, node := range h.Nodes {
		if !slices.Contains(nodes, node) {
			kubectl(t, "cordon", string(node))
			defer kubectl(t, "uncordon", string(node))
		}
	}
	create()
}
