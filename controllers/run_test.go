package controllers

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/controllers/uninstall"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
)

func secret(name string) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: name}}
}

func TestRunLeadsIssuesAndReports(t *testing.T) {
	w := newWorld(t)
	stop := apitest.Background(t, func(ctx context.Context) error { return Run(ctx, server.Controller, w.options) })
	w.backends(roomy, "a")
	w.place("v", "1Gi", "replicas: {min: 1}")
	w.snapshotOf("missing", "snap")
	get(w, secret(certificates.AgentSecret))
	await(t, "the metrics", func() error {
		return testutil.GatherAndCompare(metrics.Registry, strings.NewReader(`
# HELP sluice_backend_reserved_bytes What the backend's replicas and caches count against its capacity.
# TYPE sluice_backend_reserved_bytes gauge
sluice_backend_reserved_bytes{backend="a",node="a"} 1073741824
# HELP sluice_snapshot_condition 1 if the snapshot's condition is True, and otherwise 0.
# TYPE sluice_snapshot_condition gauge
sluice_snapshot_condition{condition="Admitted",namespace="default",volume="snap",volumesnapshot="snap"} 0
sluice_snapshot_condition{condition="Ready",namespace="default",volume="snap",volumesnapshot="snap"} 0
sluice_snapshot_condition{condition="Replicated",namespace="default",volume="snap",volumesnapshot="snap"} 0
# HELP sluice_volume_condition 1 if the volume's condition is True, and otherwise 0.
# TYPE sluice_volume_condition gauge
sluice_volume_condition{condition="Admitted",namespace="",persistentvolumeclaim="",volume="v"} 1
sluice_volume_condition{condition="ContractApplied",namespace="",persistentvolumeclaim="",volume="v"} 1
sluice_volume_condition{condition="ContractMet",namespace="",persistentvolumeclaim="",volume="v"} 1
sluice_volume_condition{condition="Ready",namespace="",persistentvolumeclaim="",volume="v"} 1
sluice_volume_condition{condition="Replicated",namespace="",persistentvolumeclaim="",volume="v"} 1
`), "sluice_backend_reserved_bytes", "sluice_snapshot_condition", "sluice_volume_condition")
	})

	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: ownership.LeaderLease}}
	if holderOf(get(w, lease)) == "" {
		t.Error("nobody holds the leader's Lease")
	}
	stop()
	if holder := holderOf(get(w, lease)); holder != "" {
		t.Errorf("%s kept the Lease, so its successor must wait", holder)
	}
}

func TestUninstallIsRefusedWhileVolumesExist(t *testing.T) {
	w := newWorld(t)
	w.create("StorageBackend", "a", "{disk: {node: a, path: /disk}}")
	w.create("QoSVolume", "db", "{size: 1Gi}")
	w.place("retained", "1Gi", "")
	err := uninstall.Run(t.Context(), server.Admin, apitest.Namespace)
	expect(t, "uninstall", err, "qosvolume default/db\n  volumeplacement retained")
	if b := backendNamed("a"); server.Get(t.Context(), kube.Named("a"), b) != nil || kube.Deleting(b) {
		t.Error("a refused uninstall removed a backend")
	}
}

func TestUninstallLeavesNothing(t *testing.T) {
	// It deletes the CRDs, so it has a server of its own.
	own, err := apitest.Start()
	must(t, err)
	t.Cleanup(func() { must(t, own.Stop()) })
	options := Options{Namespace: apitest.Namespace, Name: "only", ReplaceAfter: never, DefaultBackends: true, MetricsAddress: "0", ProbeAddress: "0"}
	stop := apitest.Background(t, func(ctx context.Context) error { return Run(ctx, own.Controller, options) })
	agent := own.AddNode(t, "a", nil)
	var leases coordinationv1.LeaseList
	var secrets corev1.SecretList
	count := func() string {
		must(t, own.List(t.Context(), &leases, client.InNamespace(apitest.Namespace)))
		must(t, own.List(t.Context(), &secrets, client.InNamespace(apitest.Namespace)))
		return fmt.Sprint(len(leases.Items), " leases, ", len(secrets.Items), " secrets")
	}
	await(t, "Sluice to be running", func() error {
		if b := backendNamed("a"); own.Get(t.Context(), kube.Named("a"), b) != nil || !b.Available() {
			return fmt.Errorf("the backend is %s", b.Readiness())
		}
		return same([]string{count()}, []string{"3 leases, 3 secrets"})
	})
	stop()
	agent.Stop()

	must(t, uninstall.Run(t.Context(), own.Admin, apitest.Namespace))
	must(t, same([]string{count()}, []string{"0 leases, 0 secrets"}))
	await(t, "the CRDs to go", func() error {
		crds := metav1.PartialObjectMetadataList{TypeMeta: metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinitionList"}}
		must(t, own.List(t.Context(), &crds))
		if len(crds.Items) > 0 {
			return fmt.Errorf("%s is left", crds.Items[0].Name)
		}
		return nil
	})
	await(t, "a second uninstall to find nothing to do", func() error { return uninstall.Run(t.Context(), own.Admin, apitest.Namespace) })
}
