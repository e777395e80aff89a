package controllers

import (
	"fmt"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/ledger"
)

// bound makes a QoSVolume, and takes it as far as a bound claim.
func (w *world) bound(name, contract string) (*api.QoSVolume, *api.VolumePlacement) {
	w.Helper()
	w.create("QoSVolume", name, "{size: 1Gi, "+contract+"}")
	v, c := qosVolume(name), claimNamed(name)
	p := w.provision(c, contract)
	w.bind(c, p, p.Name)
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	return v, p
}

// awaitFloor waits until a bandwidth floor is in force everywhere: in the
// QoSVolume's status, in each replica and in each backend's ledger.
func (w *world) awaitFloor(name, floor string) {
	w.Helper()
	want := resource.MustParse(floor)
	await(w, "a floor of "+floor, func() error {
		status := get(w, qosVolume(name)).Status
		p := get(w, volumeNamed(status.Placement))
		got := []int64{status.Contract.Bandwidth.Floor()}
		for _, replica := range p.Spec.Replicas {
			got = append(got, replica.Floor.BytesPerSecond)
			if !ledger.Settled(ledger.Backend{StorageBackend: get(w, backendNamed(replica.Backend))}, p.Name, p) {
				return fmt.Errorf("the ledger of %s differs", replica.Backend)
			}
		}
		for _, each := range got {
			if each != want.Value() {
				return fmt.Errorf("the floors are %v", got)
			}
		}
		return nil
	})
}

func TestRaiseGoesThroughAdmission(t *testing.T) {
	w := claimWorld(t)
	v, _ := w.bound("db", "bandwidth: {reserved: 10Mi}")
	other, _ := w.bound("other", "bandwidth: {reserved: 40Mi}")
	w.patch(v, "{spec: {bandwidth: {reserved: 50Mi}}}")
	w.awaitFloor("db", "50Mi")

	w.patch(v, "{spec: {bandwidth: {reserved: 60Mi, limit: 70Mi}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonInsufficientBandwidth, "old contract stays", "Lower bandwidth.reserved to 50Mi")
	w.awaitCondition(v, api.ConditionAdmitted, api.ReasonReserved)
	w.awaitFloor("db", "50Mi")
	if v.Status.Contract.Bandwidth.Limit != nil || v.Spec.Bandwidth.Floor() != 60<<20 {
		t.Errorf("a refused change should stand whole: the spec is %+v, and %+v is in force", v.Spec, v.Status.Contract)
	}

	w.patch(other, "{spec: {bandwidth: {reserved: 30Mi}}}")
	w.awaitFloor("db", "60Mi")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonApplied)

	w.patch(v, "{spec: {bandwidth: {reserved: 65Mi}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonInsufficientBandwidth)
	w.patch(v, "{spec: {bandwidth: {reserved: 60Mi}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonApplied)
}

func TestTheLaterOfAClassAndAnEditWins(t *testing.T) {
	w := claimWorld(t)
	v, p := w.bound("db", "bandwidth: {reserved: 10Mi}")
	byClass := func(floor string) {
		w.patch(p, "{spec: {requestedByClass: {bandwidth: {reserved: "+floor+"}}}}")
		await(t, "the class to be admitted", func() error {
			if asked := get(w, volumeNamed(p.Name)).Spec.RequestedByClass; asked != nil {
				return fmt.Errorf("%v is waiting", asked)
			}
			return nil
		})
	}
	w.patch(v, "{spec: {bandwidth: {reserved: 95Mi}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonInsufficientBandwidth)
	byClass("20Mi")
	byClass("30Mi")
	w.awaitFloor("db", "30Mi")
	if got := get(w, v).Spec.Bandwidth.Reserved.String(); got != "30Mi" {
		t.Errorf("the spec has a floor of %s", got)
	}
	w.patch(v, "{spec: {bandwidth: {reserved: 10Mi}}}")
	w.awaitFloor("db", "10Mi")
}

func TestReplicaCountAndSelectorCanChange(t *testing.T) {
	w := claimWorld(t)
	v, p := w.bound("db", "")
	w.patch(v, "{spec: {replicas: {min: 3}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonTooFewBackends)
	w.backends(roomy, "c")
	w.awaitReplicas(p.Name, "a", "b", "c")
	w.setMembers(p, "a", "b", "c")
	w.awaitCondition(v, api.ConditionReplicated, api.ReasonInSync, "3 of 3")

	w.patch(v, "{spec: {backendSelector: {matchLabels: {tier: ssd}}, replicas: {min: 1}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonTooFewBackends)
	w.patch(backendNamed("b"), "{metadata: {labels: {tier: ssd}}}")
	w.awaitReplicas(p.Name, "a-", "b", "c-")
}

func TestSoftIsAdmittedAndTakesNothingFromFirm(t *testing.T) {
	w := claimWorld(t)
	soft, _ := w.bound("soft", "admission: Soft, bandwidth: {reserved: 90Mi}")
	w.bound("firm", "bandwidth: {reserved: 90Mi}")
	if status := get(w, backendNamed("a")).Status; status.FirmPercent != 90 || status.OverAllocatedPercent != 50 {
		t.Errorf("%d%% is firm and %d%% over-allocated", status.FirmPercent, status.OverAllocatedPercent)
	}
	w.awaitCondition(backendNamed("a"), api.ConditionReservationsCovered, api.ReasonCovered)
	w.patch(soft, "{spec: {admission: Firm, bandwidth: {reserved: 1Mi}}}")
	w.awaitCondition(soft, api.ConditionContractApplied, api.ReasonInsufficientBandwidth)
	w.patch(qosVolume("firm"), "{spec: {admission: Soft}}")
	w.awaitFloor("soft", "1Mi")
}

func TestBandwidthAndIOPSTakeTheSameTime(t *testing.T) {
	w := claimWorld(t)
	w.bound("stream", "bandwidth: {reserved: 80Mi}")
	w.awaitCondition(w.place("random", "1Gi", "iops: {reserved: 800}"), api.ConditionAdmitted, api.ReasonInsufficientIOPS, "Lower iops.reserved to 100")
}

func TestShortBackendSaysByHowMuchAndEvictsNothing(t *testing.T) {
	w := claimWorld(t)
	v, p := w.bound("db", "bandwidth: {reserved: 60Mi}")
	a := backendNamed("a")
	editStatus(w, a, func(b *api.StorageBackend) { b.Status.DeliveredPercent = new(int32(40)) })
	w.awaitCondition(a, api.ConditionReservationsCovered, api.ReasonBackendSlow, "delivers 40%", "20Mi/s or 200 IOPS short")
	late := w.place("late", "1Gi", "bandwidth: {reserved: 1Mi}")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonInsufficientBandwidth)
	w.awaitCondition(w.place("best-effort", "1Gi", ""), api.ConditionAdmitted, api.ReasonReserved)

	w.patch(a, "{spec: {bandwidth: 50Mi, capacity: 1Gi}}")
	editStatus(w, a, func(b *api.StorageBackend) { b.Status.DeliveredPercent = nil })
	w.awaitCondition(a, api.ConditionReservationsCovered, api.ReasonOverbooked, "1Gi short", "take 120%", "15Mi/s or 300 IOPS short")
	w.awaitReplicas(p.Name, "a", "b")
	w.patch(v, "{spec: {bandwidth: {reserved: 55Mi}}}")
	w.awaitFloor("db", "55Mi")

	w.patch(a, "{spec: {"+roomy+"}}")
	w.awaitCondition(a, api.ConditionReservationsCovered, api.ReasonCovered)
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonReserved)
}

func TestPooledBackendsKeepOneShare(t *testing.T) {
	w := claimWorld(t)
	awaitShares := func(want string) {
		t.Helper()
		await(t, "the pooled shares", func() error {
			var got string
			for _, name := range []string{"a", "b"} {
				if share := get(w, backendNamed(name)).Status.PooledSharePercent; share != nil {
					got += fmt.Sprintf("%s=%d;", name, *share)
				}
			}
			return same([]string{got}, []string{want})
		})
	}
	for name, load := range map[string]api.BackendLoad{"a": {RealTimeNeed: 80}, "b": {BestEffortNeed: 20}} {
		w.patch(backendNamed(name), "{spec: {pool: rack}}")
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) { b.Status.Load = &load })
	}
	awaitShares("a=80;b=80;")
	w.patch(backendNamed("a"), "{spec: {pool: null}}")
	awaitShares("b=0;")
}
