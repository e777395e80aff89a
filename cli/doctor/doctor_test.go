package doctor

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
)

var server *apitest.Server

func TestMain(m *testing.M) { apitest.Main(m, &server) }

func TestOldAgentsAreNamedWithTheWayOut(t *testing.T) {
	for name, ready := range map[string]corev1.ConditionStatus{"up": corev1.ConditionTrue, "down": corev1.ConditionUnknown} {
		apitest.Must(t, server.Create(t.Context(), &corev1.Node{
			ObjectMeta: metav1.ObjectMeta{Name: name}, Status: corev1.NodeStatus{Conditions: []corev1.NodeCondition{{Type: corev1.NodeReady, Status: ready}}},
		}))
	}
	for _, name := range []string{"old-up", "old-down", "old-gone", "new-down"} {
		release, node, _ := strings.Cut(name, "-")
		pod := apitest.Pod(client.ObjectKey{Namespace: apitest.Namespace, Name: name}, node,
			corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: certificates.AgentSecret, Optional: new(release == "new")}})
		pod.Labels = map[string]string{"app.kubernetes.io/name": "sluice", kube.ComponentLabel: "agent"}
		apitest.Must(t, server.Create(t.Context(), pod))
	}
	cluster, err := remote.Connect(server.Admin)
	apitest.Must(t, err)
	report, err := Examine(t.Context(), cluster, []string{"down"})
	apitest.Must(t, err)

	want := map[string]string{
		"old-up on node up":     "Finish the upgrade",
		"old-down on node down": "kubectl -n " + apitest.Namespace + " delete pod --force old-down",
		"old-gone on node gone": "delete pod --force old-gone",
	}
	for _, finding := range report.Cluster {
		if finding.Check == "shared-certificate" {
			pod, _, _ := strings.Cut(finding.Detail, " is ")
			if want[pod] == "" || !strings.Contains(finding.Remedy, want[pod]) {
				t.Errorf("got %+v", finding)
			}
			delete(want, pod)
		}
	}
	if len(want) > 0 {
		t.Errorf("the report lacks %v:\n%s", want, report.Text())
	}
}
