package controllers

import (
	"errors"
	"fmt"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

func quotaNamed() *api.QoSQuota {
	return &api.QoSQuota{ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "floors"}}
}

func (w *world) awaitUsed(want string) {
	w.Helper()
	await(w, "the quota to have "+want+" used", func() error {
		used := get(w, quotaNamed()).Status.Used
		if used == nil {
			return fmt.Errorf("it has not been counted")
		}
		return same([]string{fmt.Sprint(&used.Bandwidth, " ", used.IOPS)}, []string{want})
	})
}

func TestQuotaBoundsANamespacesFloors(t *testing.T) {
	w := claimWorld(t)
	early, earlyPlacement := w.bound("early", "bandwidth: {reserved: 20Mi}, iops: {reserved: 10}")
	w.create("QoSQuota", "floors", "{bandwidth: 30Mi}")
	w.awaitUsed("20Mi 10")

	late := w.provision(w.plainClaim("late"), "admission: Soft, bandwidth: {reserved: 15Mi}")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonQuotaExceeded, "allows 30Mi/s", "have 20Mi/s", "Lower bandwidth.reserved to 10Mi")
	w.awaitLedger("a", earlyPlacement.Name)
	w.create("VolumePlacement", "elsewhere", "{size: 1Gi, contract: {bandwidth: {reserved: 40Mi}}}")
	w.awaitCondition(volumeNamed("elsewhere"), api.ConditionAdmitted, api.ReasonReserved)

	w.patch(early, "{spec: {bandwidth: {reserved: 31Mi}}}")
	w.awaitCondition(early, api.ConditionContractApplied, api.ReasonQuotaExceeded)
	w.patch(early, "{spec: {bandwidth: {reserved: 15Mi}}}")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonReserved)
	w.awaitUsed("30Mi 10")

	w.patch(quotaNamed(), "{spec: {bandwidth: 1Mi, iops: 10}}")
	w.patch(early, "{spec: {bandwidth: {reserved: 12Mi}}}")
	w.awaitUsed("27Mi 10")
	w.patch(early, "{spec: {iops: {reserved: 11}}}")
	w.awaitCondition(early, api.ConditionContractApplied, api.ReasonQuotaExceeded, "allows 10 IOPS")
	w.delete(late)
	w.awaitUsed("12Mi 10")
	w.delete(quotaNamed())
	w.awaitCondition(early, api.ConditionContractApplied, api.ReasonApplied)
}

func TestRacingRaisesStayWithinTheQuota(t *testing.T) {
	const volumes, raises = 6, 2
	w := newWorld(t)
	stop := w.start()
	w.backends(roomy, "a", "b")
	w.create("QoSQuota", "floors", "{bandwidth: 26Mi}")
	var placements []*api.VolumePlacement
	for i := range volumes {
		_, p := w.bound(fmt.Sprint("v", i), "bandwidth: {reserved: 1Mi}")
		placements = append(placements, p)
	}
	stop()
	for i := range volumes {
		w.patch(qosVolume(fmt.Sprint("v", i)), "{spec: {bandwidth: {reserved: 11Mi}}}")
	}
	for range 3 {
		w.start()
	}
	await(t, "every raise to be admitted or refused", func() error {
		raised, refused := 0, 0
		for _, p := range placements {
			if p = get(w, volumeNamed(p.Name)); p.Spec.Contract.Bandwidth.Floor() == 11<<20 {
				raised++
			} else if meta.IsStatusConditionFalse(p.Status.Conditions, api.ConditionContractApplied) {
				refused++
			}
		}
		if raised > raises {
			t.Fatalf("%d raises were admitted, and the quota has room for %d", raised, raises)
		}
		return same([]string{fmt.Sprint(raised, refused)}, []string{fmt.Sprint(raises, volumes-raises)})
	})
	w.awaitUsed("26Mi 0")
}

func TestQuotaIsCheckedAsItIsAndNotAsItWasSeen(t *testing.T) {
	w := newWorld(t)
	w.create("QoSQuota", "floors", "{iops: 100}")
	books, seen := ledger.Ledger{Live: server, Status: server.Status()}, ledger.Quota{QoSQuota: get(w, quotaNamed())}
	reserve := func(name string) error {
		return books.Reserve(t.Context(), seen, w.place(name, "1Gi", ""), placement.Booking{Resources: placement.Resources{IOPS: 60}})
	}
	if err := reserve("early"); !errors.Is(err, ledger.ErrStale) {
		t.Errorf("reserving before the namespace is counted: %v", err)
	}
	must(t, books.Count(t.Context(), seen))
	must(t, reserve("first"))
	if err := reserve("second"); !errors.Is(err, ledger.ErrStale) {
		t.Errorf("reserving more than is left: %v", err)
	}
}
