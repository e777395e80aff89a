//go:build cluster

package floors

import (
	"fmt"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// It is not parallel, since the measurement takes all of the disk.
func TestBackendWithNoRatesIsMeasured(t *testing.T) {
	backend := h.Node1.NewBackend(t, h.Node1.Folder(t), "{}")
	var status api.StorageBackendStatus
	took := h.Await(t, "the backend to be measured", func() error {
		if status = backend.Get(t).Status; status.Bandwidth == nil || status.IOPS == 0 || status.Free == nil || status.Free.IOPS == 0 {
			return fmt.Errorf("its status is %+v", status)
		}
		return nil
	})
	t.Logf("measured %s/s and %d IOPS in %.1f s", status.Bandwidth, status.IOPS, took.Seconds())

	ns := h.NewNamespace(t).Unbounded()
	measured := int(status.Bandwidth.Value())
	half, all := requestRaw(ns, "half", crowdMiB, reserved(measured/2), backend), requestRaw(ns, "all", crowdMiB, reserved(measured), backend)
	half.Await(h.True(api.ConditionAdmitted))
	all.Await(h.False(api.ConditionAdmitted, api.ReasonInsufficientBandwidth))
}

func TestQuotaBoundsANamespace(t *testing.T) {
	t.Parallel()
	backend := newBackend(t, h.Node2, h.Node2.Folder(t), 90)
	ns, elsewhere := h.NewNamespace(t), h.NewNamespace(t)
	quota := &api.QoSQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: ns.Name, Name: "floors"},
		Spec:       api.QoSQuotaSpec{Bandwidth: new(resource.MustParse("8Mi")), IOPS: new(int64(100))},
	}
	h.Create(t, quota)
	exceeded := h.False(api.ConditionAdmitted, api.ReasonQuotaExceeded)

	first := requestRaw(ns, "first", crowdMiB, reserved(5*h.MiB), backend)
	first.Await(h.True(api.ConditionReady))
	second := requestRaw(ns, "second", crowdMiB, reserved(4*h.MiB), backend)
	requests := requestRaw(ns, "requests", crowdMiB, "iops: {reserved: 101}", backend)
	refusal := second.Await(exceeded).Message
	t.Log(refusal)
	h.Must(t, h.Contains(refusal, quota.Name, "4Mi"))
	requests.Await(exceeded)
	// This comes last, or the others could be refused for room before the quota is looked at.
	foreign := requestRaw(elsewhere, "foreign", crowdMiB, reserved(9*h.MiB), backend)
	foreign.Await(h.True(api.ConditionAdmitted))

	edit(t, first, reserved(9*h.MiB))
	first.Await(h.False(api.ConditionContractApplied, api.ReasonQuotaExceeded))
	edit(t, first, reserved(4*h.MiB))
	second.Await(h.True(api.ConditionAdmitted))
	h.Await(t, "the quota to be used up", func() error {
		now, err := h.TryGet[api.QoSQuota](ns.Name, quota.Name)
		if used := now.Status.Used; err == nil && (used == nil || used.Bandwidth.Value() != 8*h.MiB || used.IOPS != 0) {
			return fmt.Errorf("used are %+v", used)
		}
		return err
	})
}

func TestBackendLoweredBelowItsReservationsEvictsNothing(t *testing.T) {
	t.Parallel()
	backend := newBackend(t, h.Node3, h.Node3.Folder(t), 100)
	ns := h.NewNamespace(t).Unbounded()
	volume := requestRaw(ns, "data", crowdMiB, reserved(15*h.MiB), backend)
	pod := volume.Pod("user", h.Node3)
	sum := pod.Fill(crowdMiB)

	h.Must(t, h.TryPatch(backend.Object(), "{spec: {bandwidth: 11Mi}}"))
	short := backend.Await(t, h.False(api.ConditionReservationsCovered, api.ReasonOverbooked)).Message
	t.Log(short)
	h.Must(t, h.Contains(short, "4Mi"))
	late := requestRaw(ns, "late", crowdMiB, reserved(h.MiB), backend)
	late.Await(h.False(api.ConditionAdmitted, api.ReasonInsufficientBandwidth))
	volume.Await(h.True(api.ConditionAdmitted))
	volume.AwaitInSync([]h.Backend{backend})
	pod.Expect(crowdMiB, sum)

	h.Must(t, h.TryPatch(backend.Object(), "{spec: {bandwidth: 20Mi}}"))
	backend.Await(t, h.True(api.ConditionReservationsCovered))
	late.Await(h.True(api.ConditionAdmitted))
}

func TestANamespaceLeavesHalfOfABackendToOthers(t *testing.T) {
	t.Parallel()
	const half = backendBandwidth * 45 / 100
	backend := newBackend(t, h.Node1, h.Node1.Folder(t), 90)
	greedy := h.NewNamespace(t)
	requestRaw(greedy, "first", crowdMiB, reserved(half), backend).Await(h.True(api.ConditionAdmitted))
	for name, contract := range map[string]string{"firm": reserved(half), "soft": "admission: Soft, " + reserved(1<<40)} {
		refusal := requestRaw(greedy, name, crowdMiB, contract, backend).Await(h.False(api.ConditionAdmitted, api.ReasonQuotaExceeded))
		h.Must(t, h.Contains(refusal.Message, "QoSQuota"))
	}
	requestRaw(h.NewNamespace(t), "other", crowdMiB, reserved(half), backend).Await(h.True(api.ConditionAdmitted))
}
