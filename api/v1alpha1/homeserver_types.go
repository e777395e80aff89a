package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// HomeServer is where workflows' data lives: a prefix in an S3 bucket, usually
// across a slow link. Cache volumes read from it, and outputs are extracted to it.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,categories=sluice
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name=Endpoint,type=string,JSONPath=`.spec.s3.endpoint`,priority=1
// +kubebuilder:printcolumn:name=Bucket,type=string,JSONPath=`.spec.s3.bucket`
// +kubebuilder:printcolumn:name=Prefix,type=string,JSONPath=`.spec.s3.prefix`
// +kubebuilder:printcolumn:name=Ready,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name may have at most 63 characters"
type HomeServer struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec says where the data is and who may use it.
	Spec HomeServerSpec `json:"spec"`
	// Status says whether it answers.
	// +optional
	Status HomeServerStatus `json:"status,omitzero"`
}

// HomeServerSpec is the administrator's description of a home.
type HomeServerSpec struct {
	// S3 is the bucket. Every path is taken below its prefix, to which nothing is
	// added. The bucket and the prefix cannot be changed.
	// +kubebuilder:validation:XValidation:rule="self.bucket == oldSelf.bucket && (has(self.prefix) ? self.prefix : '/') == (has(oldSelf.prefix) ? oldSelf.prefix : '/')",message="the bucket and the prefix cannot be changed; make a new HomeServer"
	S3 S3 `json:"s3"`
	// NamespaceSelector chooses the namespaces that may read below the prefix,
	// through cache volumes. If it is left out none may, and if it is {} all may.
	// +optional
	NamespaceSelector *metav1.LabelSelector `json:"namespaceSelector,omitempty"`
	// WriteNamespaceSelector chooses the namespaces that may extract files to any path
	// below the prefix, replacing what is there. It gives no right to read. If it is
	// left out none may, and if it is {} all may.
	// +optional
	WriteNamespaceSelector *metav1.LabelSelector `json:"writeNamespaceSelector,omitempty"`
}

// HomeServerStatus is written by the controller.
type HomeServerStatus struct {
	// Conditions has Ready, the outcome of the controller's last listing.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// HomeServerList is a list of HomeServers.
// +kubebuilder:object:root=true
type HomeServerList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []HomeServer `json:"items"`
}
