package provisioning

import (
	"fmt"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/parameters"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/shelf"
)

var oneMiB = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Mi")}

// claimed makes a claim, and returns the provisioner's request for it.
func (r controllerRig) claimed(t *testing.T, claim *corev1.PersistentVolumeClaim) *csi.CreateVolumeRequest {
	t.Helper()
	claim.Namespace, claim.Spec.Resources.Requests = "default", oneMiB
	claim.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	apitest.Must(t, r.server.Create(t.Context(), claim))
	req := createRequest("pvc-"+string(claim.UID), 1<<20)
	req.Parameters = map[string]string{parameters.ClaimNamespace: claim.Namespace, parameters.ClaimName: claim.Name, "iops.limit": "5"}
	return req
}

func (r controllerRig) restoredClaims(t *testing.T) {
	const saved = `{"spec": {"size": "1Mi", "fsType": "xfs", "iops": {"limit": 77}}, "storageClass": "gold", "attributesClass": "fast"}`
	restore := func(name, madeAs, text, class, attributes string) *csi.CreateVolumeRequest {
		req := r.claimed(t, &corev1.PersistentVolumeClaim{
			ObjectMeta: metav1.ObjectMeta{Name: name, Annotations: map[string]string{api.OriginAnnotation: "QoSVolume/" + madeAs, api.SavedVolumeAnnotation: text}},
			Spec:       corev1.PersistentVolumeClaimSpec{StorageClassName: &class, VolumeAttributesClassName: &attributes},
		})
		req.MutableParameters = map[string]string{"weight": "9"}
		return req
	}
	for _, c := range []struct{ name, madeAs, class, attributes, want string }{
		{"restored", "restored", "gold", "fast", "77 100 xfs"},
		{"class-mapped", "class-mapped", "silver", "fast", "77 100 xfs"},
		{"other-attributes", "other-attributes", "gold", "slow", "77 9 xfs"},
		{"data-mover", "restored", "gold", "fast", "77 100 xfs"},
		{"copied", "restored", "silver", "fast", "5 9 ext4"},
	} {
		spec := r.create(t, restore(c.name, c.madeAs, saved, c.class, c.attributes)).Spec
		if got := fmt.Sprint(spec.Contract.IOPS.Limit, spec.Contract.Weight, " ", spec.FSType); got != c.want {
			t.Errorf("%+v gives %q", c, got)
		}
	}
	for i, c := range [][2]string{{"{", "cannot be read"}, {`{"spec": {"size": "1e-999999999"}}`, "out of range"}, {`{"spec": {"iops": {"limit": -1}}}`, "iops.limit"}} {
		_, err := r.CreateVolume(t.Context(), restore(fmt.Sprint("spoilt-", i), "spoilt", c[0], "", "fast"))
		wantCode(t, err, codes.InvalidArgument, c[1])
	}
}

// wantKept checks that a placement is not being deleted.
func (r controllerRig) wantKept(t *testing.T, id string) {
	t.Helper()
	var p api.VolumePlacement
	if err := r.server.Get(t.Context(), client.ObjectKey{Name: id}, &p); err != nil || p.DeletionTimestamp != nil || p.Spec.Erase {
		t.Fatalf("%s is not kept: %v, %+v", id, err, p)
	}
}

func (r controllerRig) awaitErased(t *testing.T, id string) {
	t.Helper()
	apitest.Await(t, id+" to go", func() error {
		var p api.VolumePlacement
		if err := r.server.Get(t.Context(), client.ObjectKey{Name: id}, &p); err != nil {
			return client.IgnoreNotFound(err)
		}
		return fmt.Errorf("it has %+v", p.Spec)
	})
}

func (r controllerRig) restoredPersistentVolumes(t *testing.T) {
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: "bound"}}
	p := r.create(t, r.claimed(t, claim))
	makePV := func() *corev1.PersistentVolume {
		pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: p.Name}, Spec: corev1.PersistentVolumeSpec{
			Capacity: oneMiB, AccessModes: claim.Spec.AccessModes, PersistentVolumeReclaimPolicy: corev1.PersistentVolumeReclaimDelete,
			ClaimRef:               &corev1.ObjectReference{Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: api.DriverName, VolumeHandle: p.Name}},
		}}
		apitest.Must(t, r.server.Create(t.Context(), pv))
		return pv
	}
	awaitBound := func(pv *corev1.PersistentVolume) {
		apitest.Await(t, "the binding to be seen", func() error {
			if apitest.Must(t, r.server.Get(t.Context(), client.ObjectKeyFromObject(p), p)); p.Annotations[api.BoundAnnotation] != string(pv.UID) {
				return fmt.Errorf("the placement has %v", p.Annotations)
			}
			return nil
		})
	}
	remove := func() error {
		_, err := r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: p.Name})
		return err
	}
	pv := makePV()
	apitest.Must(t, r.server.Patch(t.Context(), claim, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"spec":{"volumeName":%q}}`, pv.Name))))
	awaitBound(pv)
	wantCode(t, remove(), codes.FailedPrecondition, "still bound to a claim, by the PersistentVolume")

	// It comes back before its claim, and with that claim's old UID.
	apitest.Must(t, r.server.Status().Patch(t.Context(), p, client.RawPatch(types.MergePatchType, []byte(`{"status":{"contents":"InUse"}}`))))
	apitest.Must(t, r.server.Purge(pv))
	apitest.Must(t, r.server.Purge(claim))
	pv = makePV()
	wantCode(t, remove(), codes.FailedPrecondition, "was restored and has not been bound since")
	r.wantKept(t, p.Name)

	claim = &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: claim.Name}, Spec: corev1.PersistentVolumeClaimSpec{VolumeName: pv.Name}}
	r.claimed(t, claim)
	apitest.Must(t, r.server.Patch(t.Context(), pv, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"spec":{"claimRef":{"uid":%q}}}`, claim.UID))))
	awaitBound(pv)
	apitest.Must(t, r.server.Purge(claim))
	apitest.Must(t, remove())
	r.awaitErased(t, p.Name)
}

func (r controllerRig) deletedCRDs(t *testing.T) {
	source := r.create(t, createRequest("outlasting", 1<<20))
	snapshot := &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: "snapshot-outlasting"}, Spec: api.VolumePlacementSpec{
		Size: source.Spec.Size, FSType: source.Spec.FSType, Contract: source.Spec.Contract, Source: &api.Source{Volume: source.Name}, Snapshot: &api.Snapshot{},
	}}
	apitest.Must(t, r.server.Create(t.Context(), snapshot))
	remove := func(t *testing.T) {
		_, err := r.DeleteSnapshot(t.Context(), &csi.DeleteSnapshotRequest{SnapshotId: snapshot.Name})
		apitest.Must(t, err)
	}
	for _, name := range []crds.Name{crds.VolumeSnapshots, crds.VolumeSnapshotContents} {
		t.Run(string(name), func(t *testing.T) {
			r.server.AddSnapshotCRDs(t)
			// This stands for the objects that hold it.
			finalizers := func(list string) {
				apitest.Must(t, r.server.Patch(t.Context(), apitest.CRD(name), client.RawPatch(types.MergePatchType, []byte(`{"metadata":{"finalizers":`+list+`}}`))))
			}
			finalizers(`["example.com/hold"]`)
			apitest.Must(t, r.server.Delete(t.Context(), apitest.CRD(name)))
			remove(t)
			finalizers("null")
			r.server.AwaitNoCRD(t, name)
			remove(t)
			r.wantKept(t, snapshot.Name)
		})
	}
	r.server.AddSnapshotCRDs(t)
	remove(t)
	r.awaitErased(t, snapshot.Name)

	// A volume that is deleted while it is shelved is not left behind.
	shelved := shelf.Shelf{Live: r.server, Writer: r.server, Namespace: apitest.Namespace}
	gone := source.DeepCopy()
	gone.Name = "shelved"
	_, err := shelved.Put(t.Context(), shelf.Placements, gone)
	apitest.Must(t, err)
	apitest.Await(t, "DeleteVolume", func() error {
		_, err := r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: gone.Name})
		return err
	})
	apitest.Await(t, "the shelf to be empty", func() error {
		if has, err := shelved.Has(t.Context(), shelf.Placements, gone.Name); has || err != nil {
			return fmt.Errorf("it is not: %v", err)
		}
		return nil
	})
	r.awaitErased(t, gone.Name)
}
