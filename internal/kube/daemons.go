package kube

import (
	"cmp"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// generationLabel is a DaemonSet's count of its templates, on each of its pods.
const generationLabel = "pod-template-generation"

// PodsByNode groups the pods of DaemonSets by the node that each is for, with the oldest first. It points into pods.
func PodsByNode(pods []corev1.Pod) map[string][]*corev1.Pod {
	nodes := map[string][]*corev1.Pod{}
	for i := range pods {
		name := targetOf(&pods[i])
		nodes[name] = append(nodes[name], &pods[i])
	}
	for _, ofNode := range nodes {
		slices.SortFunc(ofNode, olderFirst)
	}
	return nodes
}

// olderFirst orders the pods of one node. Creation times are in whole seconds. Of two
// pods of one second, the older has been scheduled, or is of the earlier template.
func olderFirst(a, b *corev1.Pod) int {
	generation := func(pod *corev1.Pod) int {
		n, _ := strconv.Atoi(pod.Labels[generationLabel])
		return n
	}
	return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(b.Spec.NodeName, a.Spec.NodeName),
		cmp.Compare(generation(a), generation(b)), cmp.Compare(a.Name, b.Name))
}

// targetOf is the node of a DaemonSet's pod, which only its affinity names until it is scheduled.
func targetOf(pod *corev1.Pod) string {
	if affinity := pod.Spec.Affinity; pod.Spec.NodeName == "" && affinity != nil && affinity.NodeAffinity != nil {
		for _, term := range cmp.Or(affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution, &corev1.NodeSelector{}).NodeSelectorTerms {
			for _, field := range term.MatchFields {
				if field.Key == metav1.ObjectNameField && len(field.Values) == 1 {
					return field.Values[0]
				}
			}
		}
	}
	return pod.Spec.NodeName
}
