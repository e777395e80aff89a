package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// AsWrittenAnnotation lets values pass that look like slips, in the one write that adds or changes it.
const AsWrittenAnnotation = "storage.sluice.dev/as-written"

// TakeAsWritten marks the next write of an object as one that brings back what was accepted before.
func TakeAsWritten(object *metav1.ObjectMeta) {
	metav1.SetMetaDataAnnotation(object, AsWrittenAnnotation, "restored/"+object.ResourceVersion)
}
