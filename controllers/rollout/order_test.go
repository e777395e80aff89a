package rollout

import (
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/internal/kube"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// pod reads "NODE/COMPONENT/IMAGE/STATE". Its name is that without the state.
func pod(text string, age time.Duration) corev1.Pod {
	parts := strings.Split(text, "/")
	node, component, image, state := parts[0], parts[1], parts[2], parts[3]
	p := corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Name: strings.Join(parts[:3], "/"), Labels: map[string]string{kube.ComponentLabel: component, "pod-template-generation": image},
			CreationTimestamp: metav1.NewTime(now.Add(-age)),
			OwnerReferences:   []metav1.OwnerReference{{Kind: "DaemonSet", Controller: new(true)}},
		},
		Spec: corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Image: image}}},
	}
	readySince := func(ago time.Duration) {
		p.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue, LastTransitionTime: metav1.NewTime(now.Add(-ago))}}
	}
	p.Status.ContainerStatuses = []corev1.ContainerStatus{{State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{}}}}
	switch state {
	case "pending":
		p.Spec.NodeName, p.Status.ContainerStatuses = "", nil
		p.Spec.Affinity = &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{
			NodeSelectorTerms: []corev1.NodeSelectorTerm{{MatchFields: []corev1.NodeSelectorRequirement{{Key: metav1.ObjectNameField, Values: []string{node}}}}},
		}}}
	case "pulling":
		p.Status.ContainerStatuses[0].State = corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{}}
	case "fresh":
		readySince(settle - time.Second)
	case "ready":
		readySince(settle)
	case "leaving":
		readySince(settle)
		p.DeletionTimestamp = new(metav1.NewTime(now))
	}
	return p
}

func TestWhichPodsGo(t *testing.T) {
	// Node b is always due for its upgrade.
	const b = " b/agent/1/ready b/keeper/1/ready b/agent/2/pending b/keeper/2/unready"
	for _, c := range []struct{ name, pods, want string }{
		{"one agent at a time", "a/agent/1/ready a/keeper/1/ready a/agent/2/pending a/keeper/2/unready" + b, "a/agent/1"},
		{"a node without the image waits", "a/agent/1/ready a/keeper/1/ready a/agent/2/pending a/keeper/2/pulling" + b, "b/agent/1"},
		{"and so does one whose new keeper is yet to be made", "a/agent/1/ready a/keeper/1/ready a/agent/2/pending", ""},
		{"the same image needs no new keeper", "a/agent/1/ready a/keeper/1/ready a/agent/1/pending", "a/agent/1"},
		{"an agent stays while its keeper is unready", "a/agent/1/ready a/keeper/1/unready a/agent/1/pending", ""},
		{"or is being replaced", "a/agent/1/ready a/keeper/1/leaving a/keeper/2/ready a/agent/2/pending", ""},
		{"all wait for an agent that is leaving", "a/agent/1/leaving a/keeper/1/ready a/agent/2/pending a/keeper/2/unready" + b, ""},
		{"or missing", "a/keeper/1/ready a/keeper/2/unready" + b, ""},
		{"or catching up", "a/keeper/1/ready a/agent/2/unready a/keeper/2/unready" + b, ""},
		{"or only just ready", "a/keeper/1/ready a/agent/2/fresh a/keeper/2/unready" + b, ""},
		{"the keeper follows its agent", "a/keeper/1/ready a/agent/2/ready a/keeper/2/unready" + b, "a/keeper/1 b/agent/1"},
		{"once its successor runs", "a/keeper/1/ready a/agent/2/ready a/keeper/2/pulling", ""},
		{"a broken agent is replaced first", "c/agent/1/unready c/keeper/1/ready c/agent/2/pending c/keeper/2/unready" + b, "c/agent/1"},
		{"three pods are Kubernetes' to sort out", "a/agent/1/ready a/keeper/1/ready a/agent/2/pending a/agent/1/pending", ""},
		{"nothing is outdated", "a/agent/1/ready a/keeper/1/ready", ""},
	} {
		var pods []corev1.Pod
		for i, text := range strings.Fields(c.pods) {
			pods = append(pods, pod(text, time.Hour-time.Duration(i)*time.Second))
		}
		slices.Reverse(pods)
		var got []string
		for _, p := range due(byNode(pods), now) {
			if got = append(got, p.Name); p.Spec.NodeName == "" {
				t.Errorf("%s: the successor %s goes", c.name, p.Name)
			}
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: %q go, want %q", c.name, got, c.want)
		}
	}
}

func TestOfTwoKeepersOfOneSecondTheEarlierGoes(t *testing.T) {
	// As text, and so by name, 10 comes before 9.
	pods := []corev1.Pod{pod("a/agent/10/ready", time.Hour), pod("a/keeper/10/unready", time.Hour), pod("a/keeper/9/ready", time.Hour)}
	for range 2 {
		if old := due(byNode(pods), now); len(old) != 1 || old[0].Name != "a/keeper/9" {
			t.Errorf("%v go, want a/keeper/9", old)
		}
		slices.Reverse(pods)
	}
}
