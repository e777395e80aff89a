package controllers

import (
	"fmt"
	"testing"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/claim"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
)

var oneGi = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}

func (w *world) plainClaim(name string) *corev1.PersistentVolumeClaim {
	w.Helper()
	c := claimNamed(name)
	c.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOncePod}
	c.Spec.Resources.Requests = oneGi
	must(w, server.Create(w.Context(), c))
	return c
}

// provision does for a claim what CreateVolume would.
func (w *world) provision(c *corev1.PersistentVolumeClaim, contract string) *api.VolumePlacement {
	w.Helper()
	w.liftAllowance()
	name := "pvc-" + string(get(w, c).UID)
	w.create("VolumePlacement", name, fmt.Sprintf("{size: 1Gi, fsType: xfs, claim: {namespace: %s, name: %s, uid: %q}, contract: {%s}}", tenant, c.Name, c.UID, contract))
	return volumeNamed(name)
}

// bind does what the provisioner and Kubernetes's volume controller would.
func (w *world) bind(c *corev1.PersistentVolumeClaim, p *api.VolumePlacement, pvName string) {
	w.Helper()
	must(w, server.Create(w.Context(), &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: pvName},
		Spec: corev1.PersistentVolumeSpec{
			Capacity: oneGi, AccessModes: c.Spec.AccessModes,
			ClaimRef:               &corev1.ObjectReference{Namespace: c.Namespace, Name: c.Name, UID: c.UID},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: api.DriverName, VolumeHandle: p.Name}},
		},
	}))
	w.patch(c, "{spec: {volumeName: "+pvName+"}}")
	editStatus(w, c, func(c *corev1.PersistentVolumeClaim) { c.Status.Phase = corev1.ClaimBound })
}

func claimWorld(t *testing.T) *world {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a", "b")
	w.awaitReady("a", "b")
	return w
}

func TestQoSVolumeMakesAndDeletesItsClaim(t *testing.T) {
	w := claimWorld(t)
	w.create("QoSVolume", "db", "{size: 0.5Gi, accessMode: ReadWriteOncePod, volumeMode: Block}")
	v, c := qosVolume("db"), get(w, claimNamed("db"))
	got := fmt.Sprintln(*c.Spec.StorageClassName, c.Spec.Resources.Requests.Storage(), c.Spec.AccessModes, *c.Spec.VolumeMode)
	if want := "sluice 512Mi [ReadWriteOncePod] Block\n"; got != want {
		t.Errorf("the claim has %q, want %q", got, want)
	}

	p := w.provision(c, "")
	w.awaitCondition(v, api.ConditionReady, api.ReasonCreating, "bound")
	w.bind(c, p, p.Name)
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	if v.Status.Placement != p.Name || len(v.Status.Replicas) != 2 || v.Status.Replicas[0].State != api.ReplicaInSync {
		t.Errorf("the status is %+v", v.Status)
	}
	editStatus(w, p, func(p *api.VolumePlacement) {
		kube.SetConditions(&p.Status.Conditions, p.Generation, kube.Condition(api.ConditionDataIntact, false, api.ReasonDataLost, "every image is gone"))
	})
	w.awaitCondition(v, api.ConditionDataIntact, api.ReasonDataLost)
	w.awaitCondition(v, api.ConditionReady, api.ReasonDataLost)

	// Kubernetes's own finalizer holds the claim, as it would while a pod uses it.
	w.delete(v)
	w.awaitCondition(v, api.ConditionReady, api.ReasonDeleting)
	must(t, server.Purge(c))
	w.awaitGone(v)
}

func TestOrphanedClaimOutlivesItsQoSVolume(t *testing.T) {
	w := claimWorld(t)
	w.create("QoSVolume", "db", "{size: 1Gi}")
	c := get(w, claimNamed("db"))
	must(t, server.Delete(t.Context(), qosVolume("db"), client.PropagationPolicy(metav1.DeletePropagationOrphan)))
	await(t, "the finalizer to be dropped", func() error {
		return same(get(w, qosVolume("db")).Finalizers, []string{metav1.FinalizerOrphanDependents})
	})
	if kube.Deleting(get(w, c)) {
		t.Error("the claim was deleted")
	}
}

func TestSomebodyElsesClaimIsLeftAlone(t *testing.T) {
	w := claimWorld(t)
	c := w.plainClaim("db")
	version := c.ResourceVersion
	w.create("QoSVolume", "db", "{size: 1Gi}")
	w.awaitCondition(qosVolume("db"), api.ConditionReady, api.ReasonClaimConflict)
	w.delete(qosVolume("db"))
	w.awaitGone(qosVolume("db"))
	if get(w, c).ResourceVersion != version {
		t.Errorf("the claim was changed: %+v", c.ObjectMeta)
	}
}

func TestDeletedClaimDoesNotComeBackEmpty(t *testing.T) {
	w := claimWorld(t)
	w.create("QoSVolume", "db", "{size: 1Gi}")
	c := claimNamed("db")
	p := w.provision(c, "")
	w.bind(c, p, p.Name)
	w.awaitCondition(qosVolume("db"), api.ConditionReady, api.ReasonAvailable)
	must(t, server.Purge(c))
	w.awaitCondition(qosVolume("db"), api.ConditionReady, api.ReasonClaimLost)
	w.awaitGone(c)
}

func TestQuotaRefusesTheClaim(t *testing.T) {
	w := claimWorld(t)
	none := corev1.ResourceList{corev1.ResourceRequestsStorage: resource.MustParse("0")}
	quota := &corev1.ResourceQuota{ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "tight"}, Spec: corev1.ResourceQuotaSpec{Hard: none}}
	must(t, server.Create(t.Context(), quota))
	editStatus(w, quota, func(q *corev1.ResourceQuota) { q.Status = corev1.ResourceQuotaStatus{Hard: none, Used: none} })
	await(t, "the quota to hold", func() error {
		if server.Create(t.Context(), claim.For(&api.QoSVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "probe", UID: "probe"},
			Spec:       api.QoSVolumeSpec{Size: *oneGi.Storage(), AccessMode: corev1.ReadWriteOnce, VolumeMode: corev1.PersistentVolumeBlock},
		}), client.DryRunAll) == nil {
			return fmt.Errorf("a claim was accepted")
		}
		return nil
	})
	w.create("QoSVolume", "db", "{size: 1Gi}")
	w.awaitCondition(qosVolume("db"), api.ConditionAdmitted, api.ReasonClaimRefused, "exceeded quota: tight")
}

func TestEditedRefusalIsAdmittedAndTheProvisionerWoken(t *testing.T) {
	w := claimWorld(t)
	w.create("QoSVolume", "db", "{size: 1Gi, bandwidth: {reserved: 95Mi}}")
	v, c := qosVolume("db"), claimNamed("db")
	w.provision(c, "bandwidth: {reserved: 95Mi}")
	w.awaitCondition(v, api.ConditionAdmitted, api.ReasonInsufficientBandwidth, "Lower bandwidth.reserved to 90Mi")
	await(t, "a warning", func() error {
		var events eventsv1.EventList
		must(t, server.List(t.Context(), &events, client.MatchingFields{
			"regarding.uid": string(v.UID), "reason": api.ReasonInsufficientBandwidth, "type": corev1.EventTypeWarning,
		}))
		return same([]string{fmt.Sprint(len(events.Items))}, []string{"1"})
	})

	w.patch(v, "{spec: {bandwidth: {reserved: 90Mi}}}")
	w.awaitCondition(v, api.ConditionAdmitted, api.ReasonReserved)
	if get(w, c).Annotations[inventory.AdmittedAnnotation] == "" {
		t.Error("the claim was not touched, so the provisioner waits out its back-off")
	}
}

func TestPlainClaimGetsAQoSVolume(t *testing.T) {
	w := claimWorld(t)
	c, v := w.plainClaim("db"), qosVolume("db")
	p := w.provision(c, "bandwidth: {limit: 10Mi}")
	w.bind(c, p, p.Name)
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	got := fmt.Sprintln(&v.Spec.Size, v.Spec.Bandwidth.Limit, v.Spec.AccessMode, v.Spec.FSType)
	if want := "1Gi 10Mi ReadWriteOncePod xfs\n"; got != want {
		t.Errorf("the QoSVolume has %q, want %q", got, want)
	}

	first := v.UID
	w.delete(v)
	if get(w, v).UID == first || kube.Deleting(get(w, c)) {
		t.Error("deleting a claim's QoSVolume should only have it made again")
	}
	must(t, server.Purge(c))
	w.awaitGone(v)
}

func TestRetainedVolumeTakesANewClaim(t *testing.T) {
	w := claimWorld(t)
	old := w.plainClaim("old")
	p := w.provision(old, "")
	w.bind(old, p, p.Name)
	w.awaitCondition(qosVolume("old"), api.ConditionReady, api.ReasonAvailable)
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Contents = api.ContentsInUse })
	must(t, server.Purge(old))
	must(t, server.Purge(&corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: p.Name}}))
	w.awaitGone(qosVolume("old"))

	w.bind(w.plainClaim("new"), p, "by-hand")
	w.awaitCondition(qosVolume("new"), api.ConditionReady, api.ReasonAvailable)
	if get(w, p).Spec.Claim.Name != "new" {
		t.Errorf("the placement names the claim %v", p.Spec.Claim)
	}
}

func TestOnlyAVolumeThatNobodyGotIsAbandoned(t *testing.T) {
	w := newWorld(t)
	placements := map[string]*api.VolumePlacement{}
	for _, name := range []string{"waiting", "retained", "used", "abandoned"} {
		c := w.plainClaim(name)
		p := w.provision(c, "")
		placements[name] = p
		switch name {
		case "waiting":
			continue
		case "retained":
			w.bind(c, p, p.Name)
		case "used":
			editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Contents = api.ContentsInUse })
		}
		must(t, server.Purge(c))
	}
	w.start()
	w.awaitGone(placements["abandoned"])
	// There is one worker, so it has judged the others by the time it gets to a later one.
	later := w.plainClaim("later")
	p := w.provision(later, "")
	must(t, server.Purge(later))
	w.awaitGone(p)
	for _, name := range []string{"waiting", "retained", "used"} {
		if p := placements[name]; server.Get(t.Context(), kube.Named(p.Name), p) != nil || kube.Deleting(p) {
			t.Errorf("the %s volume was deleted", name)
		}
	}
}

func TestPlacementRestoredWithoutItsStatusIsLeftAlone(t *testing.T) {
	w := claimWorld(t)
	c := w.plainClaim("db")
	p := w.provision(c, "")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	saved := p.DeepCopy()
	must(t, server.Purge(c))
	w.awaitGone(p)

	p = volumeNamed(saved.Name)
	p.Spec = saved.Spec
	must(t, server.Create(t.Context(), p))
	await(t, "the agents to report their images", func() error {
		if images := get(w, p).Status.Images; len(images) < 2 {
			return fmt.Errorf("they are %v", images)
		}
		return nil
	})
	w.awaitLook(p)
	w.awaitCondition(p, api.ConditionReady, api.ReasonRecordMissing)
	if kube.Deleting(p) || len(p.Status.InSync) > 0 || p.Status.Contents != api.ContentsInUse {
		t.Fatalf("the placement was deleted, or taken for a new one: %+v", p.Status)
	}
	w.setMembers(p, "a", "b")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
}

func TestDeletedPlacementKeepsItsDataWhileAPersistentVolumeNamesIt(t *testing.T) {
	w := claimWorld(t)
	c := w.plainClaim("db")
	p := w.provision(c, "")
	w.bind(c, p, "by-hand")
	w.awaitCondition(qosVolume("db"), api.ConditionReady, api.ReasonAvailable)
	w.delete(p)
	w.awaitCondition(p, api.ConditionReady, api.ReasonDeleting, "kept while a PersistentVolume")
	if p.Spec.Erase || len(p.Spec.Replicas) != 2 {
		t.Fatalf("the spec is %+v", p.Spec)
	}
	must(t, server.Purge(&corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: "by-hand"}}))
	w.awaitGone(p)
}
