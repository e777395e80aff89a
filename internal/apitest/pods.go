package apitest

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Bind gives a placement a PersistentVolume of its name, and a claim that is bound to that, unless it has them.
func (s *Server) Bind(t testing.TB, volume string, claim client.ObjectKey) {
	t.Helper()
	size, modes := corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("8Mi")}, []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	pvc := &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: claim.Namespace, Name: claim.Name},
		Spec:       corev1.PersistentVolumeClaimSpec{AccessModes: modes, Resources: corev1.VolumeResourceRequirements{Requests: size}, VolumeName: volume},
	}
	Must(t, client.IgnoreAlreadyExists(s.Create(t.Context(), pvc)))
	Must(t, s.Get(t.Context(), claim, pvc))
	Must(t, client.IgnoreAlreadyExists(s.Create(t.Context(), &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: volume},
		Spec: corev1.PersistentVolumeSpec{
			AccessModes: modes, Capacity: size, ClaimRef: &corev1.ObjectReference{Namespace: pvc.Namespace, Name: pvc.Name, UID: pvc.UID},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: api.DriverName, VolumeHandle: volume}},
		},
	})))
}

// Pod is one that is bound to a node and has one volume. It is yet to be made.
func Pod(key client.ObjectKey, node string, source corev1.VolumeSource) *corev1.Pod {
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name},
		Spec: corev1.PodSpec{
			NodeName: node, Containers: []corev1.Container{{Name: "main", Image: "any"}},
			Volumes: []corev1.Volume{{Name: "data", VolumeSource: source}},
		},
	}
}

// Claim is a pod's use of one.
func Claim(name string) corev1.VolumeSource {
	return corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: name}}
}
