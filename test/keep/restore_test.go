//go:build cluster

package keep

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// backup is a volume's objects as Velero restores them.
type backup struct {
	volume *api.QoSVolume
	claim  *corev1.PersistentVolumeClaim
	pv     *corev1.PersistentVolume
}

func (v *written) backUp() backup {
	v.t.Helper()
	stripped := func(m metav1.ObjectMeta) metav1.ObjectMeta {
		maps.DeleteFunc(m.Annotations, func(key, _ string) bool {
			return strings.HasPrefix(key, "pv.kubernetes.io/b") || strings.HasSuffix(key, "/storage-provisioner")
		})
		return metav1.ObjectMeta{Namespace: m.Namespace, Name: m.Name, Labels: m.Labels, Annotations: m.Annotations, Finalizers: m.Finalizers}
	}
	volume, claim := v.Get(), v.getClaim()
	pv, err := h.TryGet[corev1.PersistentVolume]("", claim.Spec.VolumeName)
	h.Must(v.t, err)
	return backup{
		&api.QoSVolume{ObjectMeta: stripped(volume.ObjectMeta), Spec: volume.Spec},
		&corev1.PersistentVolumeClaim{ObjectMeta: stripped(claim.ObjectMeta), Spec: claim.Spec},
		&corev1.PersistentVolume{ObjectMeta: stripped(pv.ObjectMeta), Spec: pv.Spec},
	}
}

// remove deletes both halves.
func (v *written) remove() {
	v.t.Helper()
	claim := v.getClaim()
	h.Delete(v.t, claim)
	h.Delete(v.t, v.Object())
	h.AwaitGone(v.t, claim)
	h.AwaitGone(v.t, v.Object())
}

// into is the volume once its claim has been restored into a namespace.
func (v *written) into(ns *h.Namespace) *written {
	restored := *v
	restored.Volume = &h.Volume{Namespace: ns, Name: v.Name}
	restored.claim = restored.getClaim().UID
	return &restored
}

func TestRestoreFromSnapshots(t *testing.T) {
	t.Parallel()
	ns := h.NewNamespace(t)
	for _, v := range writeBoth(t, ns) {
		snapshot, saved := v.Snapshot(v.Name), v.backUp()
		snapshot.AwaitReady()
		v.remove()
		awaitErased(t, v.Volume)

		saved.claim.Spec.VolumeName = ""
		saved.claim.Spec.DataSource = &corev1.TypedLocalObjectReference{APIGroup: new("snapshot.storage.k8s.io"), Kind: "VolumeSnapshot", Name: snapshot.Name}
		h.Create(t, saved.claim)
		restored := v.into(ns)
		restored.awaitPair()
		h.Must(t, client.IgnoreAlreadyExists(h.Client.Create(t.Context(), saved.volume)))
		expectKept(t, restored)
	}
}

func TestRestoreOntoThePersistentVolumes(t *testing.T) {
	t.Parallel()
	ns, elsewhere := h.NewNamespace(t), h.NewNamespace(t)
	for _, v := range writeBoth(t, ns) {
		saved := v.backUp()
		h.Must(t, h.TryPatch(saved.pv.DeepCopy(), "{spec: {persistentVolumeReclaimPolicy: Retain}}"))
		v.remove()
		h.Delete(t, saved.pv)
		h.AwaitGone(t, saved.pv)

		saved.volume.Namespace, saved.claim.Namespace, saved.pv.Spec.ClaimRef.Namespace = elsewhere.Name, elsewhere.Name, elsewhere.Name
		h.Create(t, saved.volume)
		waiting := &h.Volume{Namespace: elsewhere, Name: v.Name}
		h.Must(t, h.Contains(waiting.Await(h.False(api.ConditionReady, api.ReasonPending)).Message, "waits for its claim"))

		// It has the policy Delete and the old claim's UID, so Kubernetes asks for it to be erased.
		h.Create(t, saved.pv)
		h.Await(t, "the erasure to be refused", func() error {
			return h.Contains(kubectl(t, "", "events", "--namespace", "default", "--for", "persistentvolume/"+saved.pv.Name), "was restored and has not been bound since")
		})
		h.Must(t, h.TryPatch(saved.pv, "{spec: {claimRef: {uid: null, resourceVersion: null}}}"))
		h.Await(t, "the PersistentVolume to be available", func() error {
			pv, err := h.TryGet[corev1.PersistentVolume]("", saved.pv.Name)
			if err == nil && pv.Status.Phase != corev1.VolumeAvailable {
				return fmt.Errorf("it is %s", pv.Status.Phase)
			}
			return err
		})
		h.Create(t, saved.claim)
		restored := v.into(elsewhere)
		expectKept(t, restored)

		// From here on it is a volume like any other.
		restored.remove()
		awaitErased(t, v.Volume)
	}
}
