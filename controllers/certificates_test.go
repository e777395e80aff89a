package controllers

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
)

// agentPod is one of the chart's DaemonSet, or one as release 0.1 had it.
func agentPod(t *testing.T, name string, old bool) *corev1.Pod {
	objects, err := server.Render("agent.yaml")
	must(t, err)
	var set appsv1.DaemonSet
	must(t, runtime.DefaultUnstructuredConverter.FromUnstructured(objects[0].Object, &set))
	pod := apitest.Pod(client.ObjectKey{Namespace: apitest.Namespace, Name: name}, "a", corev1.VolumeSource{})
	pod.Labels, pod.Spec.Volumes = set.Spec.Template.Labels, set.Spec.Template.Spec.Volumes
	if old {
		pod.Spec.Volumes = []corev1.Volume{{Name: "tls", VolumeSource: corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: "sluice-agent-tls"}}}}
	}
	return pod
}

// renewAfter returns a function that has the Secrets renewed as if some time had passed, and returns the agents'.
func renewAfter(w *world) func(time.Duration) *corev1.Secret {
	c, err := kube.NewClient(server.Controller)
	must(w, err)
	renewer := certificates.New(kube.Cluster{Client: c, Live: c, Namespace: apitest.Namespace})
	return func(passed time.Duration) *corev1.Secret {
		must(w, renewer.Renew(w.Context(), time.Now().Add(passed)))
		return get(w, secret(certificates.AgentSecret))
	}
}

func TestTheSharedCertificateLastsAsLongAsAnOldAgent(t *testing.T) {
	const day = 24 * time.Hour
	w := newWorld(t)
	renew := renewAfter(w)
	shares := func(s *corev1.Secret) bool {
		return len(s.Data[corev1.TLSCertKey])+len(s.Data[corev1.TLSPrivateKeyKey]) > 0
	}
	mirror := agentPod(t, "made-by-a-kubelet", true)
	mirror.Annotations = map[string]string{corev1.MirrorPodAnnotationKey: "x"}
	must(t, server.Create(t.Context(), mirror))
	must(t, server.Create(t.Context(), agentPod(t, "new", false)))
	fresh := renew(0)
	if shares(fresh) || renew(0).ResourceVersion != fresh.ResourceVersion {
		t.Fatal("with only the chart's agents, there is a shared certificate, or the Secret is written again")
	}

	old := agentPod(t, "old", true)
	must(t, server.Create(t.Context(), old))
	// A rollout puts its successor beside it.
	successor := agentPod(t, "successor", false)
	successor.Spec.NodeName = ""
	must(t, server.Create(t.Context(), successor))
	first, authority := renew(0), get(w, secret(certificates.AuthoritySecret))
	if !shares(first) || renew(200*day).ResourceVersion != first.ResourceVersion {
		t.Error("an old agent has no certificate, or a fresh one was written again")
	}
	if renew(250*day).ResourceVersion == first.ResourceVersion || get(w, secret(certificates.AuthoritySecret)).ResourceVersion != authority.ResourceVersion {
		t.Error("after two thirds of a year, the shared certificate alone should be renewed")
	}

	w.delete(old)
	if !shares(renew(0)) || !shares(renew(time.Hour)) {
		t.Error("an old agent lost its certificate before its kubelet had said that it has ended")
	}
	must(t, server.Purge(old))
	if last := renew(time.Hour); shares(last) || !bytes.Equal(last.Data["ca.crt"], authority.Data[corev1.TLSCertKey]) {
		t.Error("the shared certificate has outlasted the old agents, or the authority is not trusted")
	}
}

func TestAMetricNamesTheOldAgentsPods(t *testing.T) {
	newWorld(t)
	c, err := kube.NewClient(server.Controller)
	must(t, err)
	renewer, registry := certificates.New(kube.Cluster{Client: c, Live: c, Namespace: apitest.Namespace}), prometheus.NewPedanticRegistry()
	old := agentPod(t, "old", true)
	must(t, errors.Join(registry.Register(renewer), server.Create(t.Context(), old), server.Create(t.Context(), agentPod(t, "new", false))))
	reports := func(want ...string) {
		t.Helper()
		must(t, renewer.Renew(t.Context(), time.Now()))
		families, err := registry.Gather()
		must(t, err)
		var got []string
		for _, family := range families {
			for _, series := range family.Metric {
				if labels := series.Label; family.GetName() == "sluice_agent_shares_certificate" {
					got = append(got, fmt.Sprint(labels[2].GetValue(), " on ", labels[1].GetValue(), ": ", series.Gauge.GetValue()))
				}
			}
		}
		must(t, same(got, want))
	}
	reports("new on a: 0", "old on a: 1")
	must(t, server.Purge(old))
	reports("new on a: 0")
}

func TestOldAgentsHaveEveryBucketsKeysOnlyWhileTheyLast(t *testing.T) {
	w := newWorld(t)
	renew, old := renewAfter(w), agentPod(t, "old", true)
	left := secret(bucketkeys.SharedSecretName)
	left.Data = map[string][]byte{"earlier": []byte("keys")}
	must(t, errors.Join(server.Create(t.Context(), left), server.Create(t.Context(), old)))
	has := func(name string, want ...string) {
		t.Helper()
		renew(0)
		must(t, same(slices.Collect(maps.Keys(get(w, secret(name)).Data)), want))
	}
	must(t, bucketkeys.Publish(t.Context(), kube.Cluster{Client: server, Live: server, Namespace: apitest.Namespace}, "later", []byte("keys")))
	has(bucketkeys.SharedSecretName, "earlier", "later")
	must(t, server.Purge(old))
	has(bucketkeys.SharedSecretName)
	has(bucketkeys.SecretName, "earlier", "later")
}
