package workflow

import (
	"fmt"
	"maps"
	"slices"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/component-helpers/resource"
	scheduling "k8s.io/component-helpers/scheduling/corev1"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"
)

// fewestSlots is for jobs that ask for no CPU, and may well wait for I/O.
const fewestSlots = 4

// needs are what a pod asks of its node. A pipeline is bound to its volumes' node
// before Kubernetes sees a pod, so they must be weighed here first.
type needs struct {
	affinity    nodeaffinity.RequiredNodeAffinity
	tolerations []corev1.Toleration
	requests    corev1.ResourceList
}

func needsOf(spec corev1.PodSpec) needs {
	pod := &corev1.Pod{Spec: *spec.DeepCopy()}
	// As in a pod, a limit stands for a request that is left out.
	for c := range containersOf(&pod.Spec) {
		requests := corev1.ResourceList{}
		maps.Copy(requests, c.Resources.Limits)
		maps.Copy(requests, c.Resources.Requests)
		c.Resources.Requests = requests
	}
	return needs{nodeaffinity.GetRequiredNodeAffinity(pod), spec.Tolerations, resource.PodRequests(pod, resource.PodResourcesOptions{})}
}

// unmet says what a node lacks even when it is well and empty, or is "".
func (n needs) unmet(node *corev1.Node) string {
	if matches, _ := n.affinity.Match(node); !matches { // A term that is not valid matches nothing.
		return "does not match its nodeSelector or affinity"
	}
	for _, name := range slices.Sorted(maps.Keys(n.requests)) {
		if asked, has := n.requests[name], node.Status.Allocatable[name]; asked.Cmp(has) > 0 {
			return fmt.Sprintf("has %v of %s, and the job asks for %v", &has, name, &asked)
		}
	}
	return ""
}

// barred reports whether a cordon or a taint keeps new pods off a node.
func (n needs) barred(node *corev1.Node) bool {
	taints := node.Spec.Taints
	if node.Spec.Unschedulable {
		taints = append(slices.Clone(taints), corev1.Taint{Key: corev1.TaintNodeUnschedulable, Effect: corev1.TaintEffectNoSchedule})
	}
	binding := func(t *corev1.Taint) bool { return t.Effect != corev1.TaintEffectPreferNoSchedule }
	_, found := scheduling.FindMatchingUntoleratedTaint(logr.Discard(), taints, n.tolerations, binding, true)
	return found
}

// slots is how many such pods an empty node runs at once. Half its pods are left for extraction.
func (n needs) slots(node *corev1.Node) int {
	most := node.Status.Allocatable.Pods().Value() / 2
	if n.requests.Cpu().IsZero() {
		most = min(most, max(fewestSlots, node.Status.Allocatable.Cpu().Value()))
	}
	for name, asked := range n.requests {
		if has := node.Status.Allocatable[name]; asked.Sign() > 0 {
			most = int64(min(float64(most), has.AsApproximateFloat64()/asked.AsApproximateFloat64()))
		}
	}
	return int(max(most, 1))
}
