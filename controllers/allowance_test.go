package controllers

import (
	"errors"
	"fmt"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// confinedWorld has two backends, and a tenant with no quota.
func confinedWorld(t *testing.T) *world {
	w := claimWorld(t)
	w.quotaSettled = true
	return w
}

func TestANamespaceHasHalfOfEachBackendUntilAQuotaSaysMore(t *testing.T) {
	w := confinedWorld(t)
	first, _ := w.bound("first", "bandwidth: {reserved: 30Mi}")
	soft, _ := w.bound("soft", "admission: Soft, iops: {reserved: 100}")
	late := w.provision(w.plainClaim("late"), "bandwidth: {reserved: 10Mi}")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonQuotaExceeded, "Lower bandwidth.reserved to 5Mi", "QoSQuota")
	w.patch(soft, "{spec: {iops: {reserved: 50}}}")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonReserved)

	w.patch(first, "{spec: {bandwidth: {reserved: 80Mi}}}")
	w.patch(soft, "{spec: {iops: {reserved: 1000000}}}")
	w.awaitCondition(first, api.ConditionContractApplied, api.ReasonQuotaExceeded, "Lower bandwidth.reserved to 30Mi")
	w.awaitCondition(soft, api.ConditionContractApplied, api.ReasonQuotaExceeded, "Lower iops.reserved to 50,")
	w.create("QoSQuota", "floors", "{bandwidth: 90Mi}")
	w.awaitFloor("first", "80Mi")
	w.awaitCondition(soft, api.ConditionContractApplied, api.ReasonQuotaExceeded, "Leave out iops.reserved")
}

func TestReadersKeepToTheAllowance(t *testing.T) {
	w := confinedWorld(t)
	p := w.share("v", "replicas: {min: 2, max: 2}, bandwidth: {reserved: 30Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.ask(p, api.AccessRead, "a", "b", "n")
	w.awaitGrants("v", "a:a", "b:b", "n:"+api.ReasonInsufficientBandwidth)
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonFloorRefused, "15Mi/s left to this namespace", "QoSQuota")
	w.create("QoSQuota", "floors", "{bandwidth: 90Mi}")
	w.awaitCondition(p, api.ConditionContractMet, api.ReasonMet)
}

func TestFloorsFromBeforeTheAllowanceAreKeptAndCounted(t *testing.T) {
	w := newWorld(t)
	w.options.ReplaceAfter = 1
	stop := w.start()
	w.backends(roomy, "a", "b")
	shared := w.share("shared", "bandwidth: {reserved: 70Mi}")
	w.awaitCondition(shared, api.ConditionReplicated, api.ReasonInSync)
	old, p := w.bound("old", "bandwidth: {reserved: 80Mi}")
	stop()
	must(t, server.DeleteAllOf(t.Context(), &api.QoSQuota{}, client.InNamespace(tenant)))
	for _, name := range []string{"a", "b"} {
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) {
			for i := range b.Status.Reservations {
				b.Status.Reservations[i].Namespace = ""
			}
		})
	}

	w.start()
	w.awaitFloor("old", "80Mi")
	more := w.provision(w.plainClaim("more"), "bandwidth: {reserved: 1Mi}")
	w.awaitCondition(more, api.ConditionAdmitted, api.ReasonQuotaExceeded)
	w.delete(more)
	w.patch(old, "{spec: {weight: 7, bandwidth: {reserved: 79Mi}}}")
	w.awaitFloor("old", "79Mi")
	w.backends(roomy, "c")
	w.kill("b")
	await(w, "a replacement", func() error {
		if replicas := get(w, volumeNamed(p.Name)).Spec.Replicas; replicas[len(replicas)-1].Backend != "c" {
			return fmt.Errorf("the replicas are %+v", replicas)
		}
		return nil
	})

	w.patch(old, "{spec: {bandwidth: null}}")
	w.awaitReserved("a:0", "b:0", "c:0")
	w.ask(shared, api.AccessRead, "a")
	w.awaitGrants("shared", "a:a")
}

func TestTheAllowanceIsCheckedAsItIsAndNotAsItWasSeen(t *testing.T) {
	w := newWorld(t)
	w.backends(roomy, "a")
	books := ledger.Ledger{Live: server, Status: server.Status(), Tenant: admission.TenantOf(tenant, nil)}
	seen := ledger.Backend{StorageBackend: get(w, backendNamed("a"))}
	reserve := func(name string) error {
		return books.Reserve(t.Context(), seen, get(w, w.provision(w.plainClaim(name), "")), placement.Booking{Resources: placement.Resources{IOPS: 300}})
	}
	must(t, reserve("first"))
	if err := reserve("second"); !errors.Is(err, ledger.ErrStale) {
		t.Errorf("reserving more than is left: %v", err)
	}
}

func TestAMoveForATargetKeepsToTheAllowance(t *testing.T) {
	w := confinedWorld(t)
	w.backends(roomy+", cost: {read: 1}, latency: [{percentile: 99, within: 5ms}]", "cheap")
	w.backends(roomy+", cost: {read: 9}, latency: [{percentile: 99, within: 2ms}]", "dear")
	w.awaitReady("cheap", "dear")
	const contract = "replicas: {min: 1, max: 1}, bandwidth: {reserved: 45Mi}, latency: {percentile: 95, within: %s}"
	w.bound("first", fmt.Sprintf(contract, "3ms"))
	_, p := w.bound("second", fmt.Sprintf(contract, "10ms"))
	w.patch(backendNamed("cheap"), "{spec: {latency: [{percentile: 99, within: 50ms}]}}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonLatencyUnattainable)
	w.awaitReplicas(p.Name, "cheap")
	w.create("QoSQuota", "floors", "{bandwidth: 90Mi}")
	w.awaitReplicas(p.Name, "cheap", "dear")
}

func TestAVolumeFromBeforeTheAllowanceMovesForATarget(t *testing.T) {
	w := claimWorld(t)
	w.backends(roomy+", cost: {read: 1}, latency: [{percentile: 99, within: 5ms}]", "cheap")
	w.backends(roomy+", cost: {read: 9}, latency: [{percentile: 99, within: 2ms}]", "dear")
	w.awaitReady("cheap", "dear")
	_, p := w.bound("old", "replicas: {min: 1, max: 1}, bandwidth: {reserved: 80Mi}, latency: {percentile: 95, within: 10ms}")
	awaitUnderQuota := func(want ...string) {
		await(w, "the namespaces under a quota", func() error { return same(get(w, backendNamed("cheap")).Status.QuotaNamespaces, want) })
	}
	awaitUnderQuota(tenant)
	must(t, server.DeleteAllOf(t.Context(), &api.QoSQuota{}, client.InNamespace(tenant)))
	awaitUnderQuota()
	w.patch(backendNamed("cheap"), "{spec: {latency: [{percentile: 99, within: 50ms}]}}")
	w.awaitReplicas(p.Name, "cheap", "dear")
}

func TestAMoveForATargetTakesNoMoreThanHalfOfASmallerBackend(t *testing.T) {
	w := confinedWorld(t)
	w.backends(roomy+", latency: [{percentile: 99, within: 5ms}]", "large")
	w.backends("capacity: 10Gi, bandwidth: 60Mi, iops: 1000, latency: [{percentile: 99, within: 2ms}]", "small")
	w.awaitReady("large", "small")
	_, p := w.bound("db", "replicas: {min: 1, max: 1}, bandwidth: {reserved: 45Mi}, latency: {percentile: 95, within: 10ms}")
	w.patch(backendNamed("large"), "{spec: {latency: [{percentile: 99, within: 50ms}]}}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonLatencyUnattainable)
	w.awaitReplicas(p.Name, "large")
	w.create("QoSQuota", "floors", "{bandwidth: 90Mi}")
	w.awaitReplicas(p.Name, "large", "small")
}
