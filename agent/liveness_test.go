package agent_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/liveness"
)

// watched is a Ready node with fresh Leases, seen on a clock that the test moves.
type watched struct {
	t        *testing.T
	node     *corev1.Node
	now      time.Time
	skew     time.Duration
	observer *liveness.Detector
}

func newWatched(t *testing.T, skew time.Duration) *watched {
	w := &watched{t: t, now: time.Now(), skew: skew, node: &corev1.Node{
		ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprintf("node-%d", nodeCount.Add(1))},
		Status:     corev1.NodeStatus{Conditions: []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionTrue}}},
	}}
	w.observer = liveness.NewDetector(cluster, namespace, func() time.Time { return w.now })
	must(t, cluster.Create(t.Context(), w.node))
	w.renewAgent()
	w.renewKubelet()
	return w
}

func (w *watched) renewAgent() {
	setLease(w.t, namespace, api.AgentLeaseName(w.node.Name), w.now.Add(w.skew))
}

func (w *watched) renewKubelet() {
	setLease(w.t, corev1.NamespaceNodeLease, w.node.Name, w.now.Add(w.skew))
}

// expectDeathAfter looks every 2 s for up to 20 s. A negative time means never.
func (w *watched) expectDeathAfter(want time.Duration, meanwhile func()) {
	w.t.Helper()
	got := time.Duration(-1)
	for passed := time.Duration(0); passed <= 20*time.Second && got < 0; passed += 2 * time.Second {
		verdict, err := w.observer.Judge(w.t.Context(), w.node.Name)
		must(w.t, err)
		if verdict.Dead {
			got = passed
		}
		w.now = w.now.Add(2 * time.Second)
		meanwhile()
	}
	if got != want {
		w.t.Errorf("dead after %v, want %v", got, want)
	}
}

func TestWhenANodeIsDead(t *testing.T) {
	t.Parallel()
	const never, silence = -1, 12 * time.Second
	idle := func() {}
	for name, test := range map[string]func(*watched){
		"both Leases stand still": func(w *watched) { w.expectDeathAfter(silence, idle) },
		"only the agent is away":  func(w *watched) { w.expectDeathAfter(never, w.renewKubelet) },
		"only the kubelet is":     func(w *watched) { w.expectDeathAfter(never, w.renewAgent) },
		"the API server was away": func(w *watched) {
			_, err := w.observer.Judge(w.t.Context(), w.node.Name)
			must(w.t, err)
			w.now = w.now.Add(2 * time.Minute)
			w.expectDeathAfter(silence, idle)
		},
		"a look failed": func(w *watched) {
			for range 5 {
				_, err := w.observer.Judge(w.t.Context(), w.node.Name)
				must(w.t, err)
				w.now = w.now.Add(2 * time.Second)
			}
			cancelled, cancel := context.WithCancel(w.t.Context())
			cancel()
			_, _ = w.observer.Judge(cancelled, w.node.Name)
			w.expectDeathAfter(silence, idle)
		},
		"it is gone": func(w *watched) {
			must(w.t, cluster.Delete(w.t.Context(), w.node))
			w.expectDeathAfter(0, idle)
		},
	} {
		for _, skew := range []time.Duration{0, -time.Hour, time.Hour} {
			t.Run(fmt.Sprintf("%s, its clock off by %v", name, skew), func(t *testing.T) { test(newWatched(t, skew)) })
		}
	}
	t.Run("it has long been silent and is not Ready", func(t *testing.T) {
		w := newWatched(t, 0)
		w.node.Status.Conditions[0].Status = corev1.ConditionUnknown
		must(t, cluster.Status().Update(t.Context(), w.node))
		w.now = w.now.Add(time.Minute)
		w.expectDeathAfter(0, idle)
	})
}
