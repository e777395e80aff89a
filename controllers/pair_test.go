package controllers

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/claim"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/snapshots"
)

// pairOf is the four objects of one volume.
type pairOf struct {
	v     *api.QoSVolume
	claim *corev1.PersistentVolumeClaim
	pv    *corev1.PersistentVolume
	p     *api.VolumePlacement
}

// ceiling is in the contract of each volume that usedVolume makes, and in no class.
const ceiling = 77

// usedVolume makes a bound volume that has been written, starting from either half.
func (w *world) usedVolume(name string, origin api.Origin) pairOf {
	w.Helper()
	made := pairOf{v: qosVolume(name), claim: claimNamed(name)}
	if origin == api.OriginQoSVolume {
		w.create("QoSVolume", name, "{size: 1Gi, fsType: xfs, accessMode: ReadWriteOncePod}")
	} else {
		w.plainClaim(name)
	}
	made.p = w.provision(made.claim, "")
	w.bind(made.claim, made.p, made.p.Name)
	w.awaitCondition(made.v, api.ConditionReady, api.ReasonAvailable)
	editStatus(w, made.p, func(p *api.VolumePlacement) { p.Status.Contents = api.ContentsInUse })
	w.patch(made.v, fmt.Sprintf("{metadata: {labels: {app: shop}}, spec: {iops: {limit: %d}}}", ceiling))
	return w.awaitPair(tenant, name, origin)
}

// placedAs leaves out the copy of the objects around a placement, which follows them in its own time.
func (now pairOf) placedAs(was pairOf) bool {
	spec := now.p.Spec
	spec.Recovery = was.p.Spec.Recovery
	return equality.Semantic.DeepEqual(spec, was.p.Spec)
}

// awaitPair waits until a volume is paired and Ready, and has its ceiling everywhere.
func (w *world) awaitPair(namespace, name string, origin api.Origin) (now pairOf) {
	w.Helper()
	key := client.ObjectKey{Namespace: namespace, Name: name}
	await(w, key.String()+" to be a pair under its contract", func() error {
		now = pairOf{&api.QoSVolume{}, &corev1.PersistentVolumeClaim{}, &corev1.PersistentVolume{}, &api.VolumePlacement{}}
		if err := errors.Join(server.Get(w.Context(), key, now.v), server.Get(w.Context(), key, now.claim)); err != nil {
			return err
		}
		if !meta.IsStatusConditionTrue(now.v.Status.Conditions, api.ConditionReady) {
			return fmt.Errorf("it has %v", now.v.Status.Conditions)
		}
		if err := errors.Join(server.Get(w.Context(), kube.Named(now.claim.Spec.VolumeName), now.pv), server.Get(w.Context(), kube.Named(now.v.Status.Placement), now.p)); err != nil {
			return err
		}
		saved, err := api.SavedVolumeOf(now.claim)
		if saved == nil {
			return fmt.Errorf("the claim carries no QoSVolume: %v", err)
		}
		const form = "origins %s and %s, ceilings %d, %d and %d, %s, label %s, owned %t and %t, for claim %s, bound by %s, deleted %t"
		return same([]string{fmt.Sprintf(form, api.OriginOf(now.v), api.OriginOf(now.claim),
			now.v.Spec.IOPS.Limit, saved.Spec.IOPS.Limit, now.p.Spec.Contract.IOPS.Limit, now.v.Spec.FSType, now.v.Labels["app"],
			metav1.IsControlledBy(now.v, now.claim), len(now.claim.OwnerReferences) > 0, now.p.Spec.Claim.UID, now.p.Annotations[api.BoundAnnotation],
			kube.Deleting(now.v) || kube.Deleting(now.claim) || kube.Deleting(now.p),
		)}, []string{fmt.Sprintf(form, origin, origin, ceiling, ceiling, ceiling, api.FSTypeXFS, "shop", origin == api.OriginClaim, false, now.claim.UID, now.pv.UID, false)})
	})
	return now
}

// restoreWay is what a backup tool does to the objects.
type restoreWay struct {
	origin api.Origin
	// order has v for the QoSVolume, c for the claim and p for the PersistentVolume.
	// With no p, the claim is provisioned anew from a snapshot.
	order string
	// stale keeps owner references and statuses, and drops finalizers. Velero does the opposite.
	stale     bool
	namespace string
}

func (way restoreWay) metadata(saved metav1.ObjectMeta) metav1.ObjectMeta {
	kept := metav1.ObjectMeta{Name: saved.Name, Labels: saved.Labels, Annotations: maps.Clone(saved.Annotations), Finalizers: saved.Finalizers}
	if saved.Namespace != "" {
		kept.Namespace = way.namespace
	}
	if way.stale {
		kept.OwnerReferences, kept.Finalizers = saved.OwnerReferences, nil
	}
	return kept
}

// restore lets the controller act on each object before the next one comes.
func (w *world) restore(saved pairOf, way restoreWay) {
	v := &api.QoSVolume{ObjectMeta: way.metadata(saved.v.ObjectMeta), Spec: saved.v.Spec}
	c := &corev1.PersistentVolumeClaim{ObjectMeta: way.metadata(saved.claim.ObjectMeta), Spec: saved.claim.Spec}
	pv := &corev1.PersistentVolume{ObjectMeta: way.metadata(saved.pv.ObjectMeta), Spec: saved.pv.Spec}
	pv.Spec.ClaimRef = &corev1.ObjectReference{Namespace: way.namespace, Name: c.Name}
	anew := !strings.Contains(way.order, "p")
	if anew {
		c.Spec.VolumeName, c.Spec.DataSource = "", &corev1.TypedLocalObjectReference{APIGroup: new(snapshots.GroupVersion.Group), Kind: "VolumeSnapshot", Name: "backup"}
	}
	for _, step := range way.order {
		switch step {
		case 'v':
			must(w, client.IgnoreAlreadyExists(server.Create(w.Context(), v)))
			if c.UID != "" {
				break
			}
			if len(v.OwnerReferences) > 0 {
				w.awaitGone(v)
				break
			}
			w.awaitCondition(v, api.ConditionReady, api.ReasonPending, "waits for its claim")
			if way.stale {
				editStatus(w, v, func(v *api.QoSVolume) { v.Status = saved.v.Status })
				w.awaitCondition(v, api.ConditionReady, api.ReasonClaimLost, "Restore it")
			}
		case 'c':
			// This fails if Sluice has made an empty one.
			must(w, server.Create(w.Context(), c))
		case 'p':
			must(w, server.Create(w.Context(), pv))
		}
		switch {
		case c.UID == "" || c.Status.Phase == corev1.ClaimBound:
			continue
		case anew:
			// CreateVolume takes the contract from the claim, as csi's tests show.
			p := volumeNamed("pvc-" + string(c.UID))
			p.Spec = api.VolumePlacementSpec{
				Size: *oneGi.Storage(), FSType: api.FSTypeXFS, Contract: saved.v.Spec.Contract,
				Claim: &api.ClaimReference{Namespace: c.Namespace, Name: c.Name, UID: c.UID},
			}
			must(w, server.Create(w.Context(), p))
			w.bind(c, p, p.Name)
		case pv.UID != "":
			w.patch(pv, fmt.Sprintf("{spec: {claimRef: {uid: %q}}}", c.UID))
			editStatus(w, c, func(c *corev1.PersistentVolumeClaim) { c.Status.Phase = corev1.ClaimBound })
		default:
			continue
		}
		w.awaitPair(way.namespace, c.Name, way.origin)
	}
}

func (w *world) namespace(name string) {
	w.Helper()
	must(w, client.IgnoreAlreadyExists(server.Create(w.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}})))
}

// lose removes all of a retained volume's objects but its placement.
func (w *world) lose(lost pairOf) {
	w.Helper()
	for _, object := range []client.Object{lost.claim.DeepCopy(), lost.v.DeepCopy(), lost.pv.DeepCopy()} {
		must(w, server.Purge(object))
	}
}

func TestRestoredPairHasItsContract(t *testing.T) {
	w := claimWorld(t)
	w.namespace("elsewhere")
	for _, origin := range []api.Origin{api.OriginQoSVolume, api.OriginClaim} {
		saved := w.usedVolume(strings.ToLower(string(origin)), origin)
		now := saved
		// A later edit of the retained volume gives way to the contract that is restored.
		for i, order := range []string{"pcv", "pvc", "cpv", "cvp", "vpc", "vcp", "cv", "vc"} {
			for _, stale := range []bool{false, true} {
				way := restoreWay{origin, order, stale, []string{tenant, "elsewhere"}[i%2]}
				t.Logf("%+v", way)
				w.lose(now)
				w.patch(saved.p.DeepCopy(), "{spec: {contract: {iops: {limit: 5}}}}")
				w.restore(saved, way)
				now = w.awaitPair(way.namespace, saved.v.Name, origin)
				if retained := strings.Contains(order, "p"); retained != (now.p.UID == saved.p.UID) {
					t.Fatalf("it has the placement %s, and had %s", now.p.Name, saved.p.Name)
				}
			}
		}

		// Deleting is as it was before the restore.
		w.delete(now.v)
		if origin == api.OriginClaim {
			if again := w.awaitPair(now.v.Namespace, now.v.Name, origin); again.v.UID == now.v.UID {
				t.Error("the QoSVolume was not made again")
			}
			continue
		}
		await(t, "the claim to be deleted", func() error { return same([]string{fmt.Sprint(kube.Deleting(get(w, now.claim)))}, []string{"true"}) })
	}
}

func TestAnnotationsGiveNoOneAnothersVolume(t *testing.T) {
	w := claimWorld(t)
	w.namespace("elsewhere")
	victim := w.usedVolume("db", api.OriginQoSVolume)
	way := restoreWay{namespace: "elsewhere"}
	c := &corev1.PersistentVolumeClaim{ObjectMeta: way.metadata(victim.claim.ObjectMeta), Spec: victim.claim.Spec}
	v := &api.QoSVolume{ObjectMeta: way.metadata(victim.v.ObjectMeta), Spec: victim.v.Spec}
	v.Spec.IOPS.Limit = 1
	must(t, errors.Join(server.Create(t.Context(), c), server.Create(t.Context(), v)))
	w.awaitCondition(v, api.ConditionReady, api.ReasonPending, "provisioned")
	if v.Status.Placement != "" || len(v.Status.Replicas) > 0 {
		t.Errorf("it is shown %+v", v.Status)
	}
	if now := w.awaitPair(tenant, "db", api.OriginQoSVolume); !now.placedAs(victim) {
		t.Errorf("the placement has become %+v", now.p.Spec)
	}
}

func TestSecondClaimOfAVolumeHasNoSay(t *testing.T) {
	w := claimWorld(t)
	first := w.usedVolume("db", api.OriginQoSVolume)
	w.create("QoSVolume", "second", "{size: 1Gi, iops: {limit: 1}}")
	w.bind(get(w, claimNamed("second")), first.p, "clone")
	w.awaitCondition(qosVolume("second"), api.ConditionReady, api.ReasonAvailable)
	if now := w.awaitPair(tenant, "db", api.OriginQoSVolume); !now.placedAs(first) {
		t.Errorf("the placement has become %+v", now.p.Spec)
	}
}

func TestRestoredQoSVolumeLeavesSomebodyElsesClaimAlone(t *testing.T) {
	w := claimWorld(t)
	saved := w.usedVolume("db", api.OriginQoSVolume)
	w.lose(saved)
	c := w.plainClaim("db")
	version := c.ResourceVersion
	v := &api.QoSVolume{ObjectMeta: restoreWay{namespace: tenant}.metadata(saved.v.ObjectMeta), Spec: saved.v.Spec}
	must(t, server.Create(t.Context(), v))
	w.awaitCondition(v, api.ConditionReady, api.ReasonClaimConflict, "annotate the claim with storage.sluice.dev/origin=QoSVolume/db")
	w.delete(v)
	w.awaitGone(v)
	if get(w, c).ResourceVersion != version {
		t.Errorf("the claim was changed: %+v", c.ObjectMeta)
	}
}

func TestCopyUnderAnotherNameIsANewVolume(t *testing.T) {
	w := claimWorld(t)
	saved := w.usedVolume("db", api.OriginQoSVolume)
	v := &api.QoSVolume{ObjectMeta: restoreWay{namespace: tenant}.metadata(saved.v.ObjectMeta), Spec: saved.v.Spec}
	v.Name = "copy"
	must(t, server.Create(t.Context(), v))
	if origin := api.OriginOf(get(w, claimNamed("copy"))); origin != api.OriginQoSVolume {
		t.Errorf("its claim has the origin %q", origin)
	}
}

func TestPairOutlastsTheLossOfEitherHalfsAnnotations(t *testing.T) {
	w := claimWorld(t)
	for _, origin := range []api.Origin{api.OriginQoSVolume, api.OriginClaim} {
		made := w.usedVolume(strings.ToLower(string(origin)), origin)
		for _, replaced := range []client.Object{made.v, made.claim} {
			w.patch(replaced, "{metadata: {annotations: null, ownerReferences: null}}")
			w.awaitPair(tenant, made.v.Name, origin)
		}
	}
}

func TestSpoiltAnnotationGivesWayToThePlacement(t *testing.T) {
	w := claimWorld(t)
	for i, text := range []string{"{", `{"spec": {"fsType": "zfs"}}`, `{"spec": {"bandwidth": {"limit": "1e-999999999"}}}`} {
		c := w.plainClaim(fmt.Sprint("db-", i))
		w.patch(c, fmt.Sprintf("{metadata: {annotations: {%s: PersistentVolumeClaim/%s, %s: %q}}}", api.OriginAnnotation, c.Name, api.SavedVolumeAnnotation, text))
		w.provision(c, "iops: {limit: 9}")
		if v := get(w, qosVolume(c.Name)); v.Spec.IOPS.Limit != 9 || v.Spec.FSType != api.FSTypeXFS {
			t.Errorf("%s gives %+v", text, v.Spec)
		}
	}
}

// ownByReference makes a pair what it was when only an owner reference made one.
func (w *world) ownByReference(made pairOf) {
	w.Helper()
	w.patch(made.v, "{metadata: {annotations: null}}")
	w.patch(made.claim, "{metadata: {annotations: null}}")
	if len(made.v.OwnerReferences) == 0 {
		w.delete(claim.WitnessOf(made.v))
		w.patch(made.claim, fmt.Sprintf("{metadata: {ownerReferences: [{apiVersion: %v, kind: QoSVolume, name: %s, uid: %q, controller: true}]}}", api.GroupVersion, made.v.Name, made.v.UID))
	}
}

func TestStoredPairsCeaseToRestOnOwnerReferences(t *testing.T) {
	w, stop := stoppableWorld(t)
	owned, plain, deleted := w.usedVolume("owned", api.OriginQoSVolume), w.usedVolume("plain", api.OriginClaim), w.usedVolume("deleted", api.OriginQoSVolume)
	stop()
	for _, made := range []pairOf{owned, plain, deleted} {
		w.ownByReference(made)
	}
	w.delete(deleted.v)
	w.start()
	if w.awaitPair(tenant, "owned", api.OriginQoSVolume).v.UID != owned.v.UID || w.awaitPair(tenant, "plain", api.OriginClaim).v.UID != plain.v.UID {
		t.Error("a QoSVolume was made anew")
	}
	w.awaitCondition(deleted.v, api.ConditionReady, api.ReasonDeleting)
}

func stoppableWorld(t *testing.T) (w *world, stop func()) {
	w = newWorld(t)
	stop = w.start()
	w.backends(roomy, "a", "b")
	w.awaitReady("a", "b")
	return w, stop
}

func TestCascadeIsKnownOnceTheGarbageCollectorHasBeen(t *testing.T) {
	w, stop := stoppableWorld(t)
	orphan, foreground := w.usedVolume("orphan", api.OriginQoSVolume), w.usedVolume("foreground", api.OriginQoSVolume)
	stop()
	w.delete(orphan.v)
	w.patch(claim.WitnessOf(orphan.v), "{metadata: {ownerReferences: null}}")
	w.delete(foreground.v)
	w.delete(claim.WitnessOf(foreground.v))
	w.start()
	w.awaitPair(tenant, "orphan", api.OriginClaim)
	w.awaitGone(claim.WitnessOf(orphan.v))
	w.awaitCondition(foreground.v, api.ConditionReady, api.ReasonDeleting)
}
