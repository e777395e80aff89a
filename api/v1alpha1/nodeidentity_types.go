package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// NodeIdentity is how a node's agent gets its certificate and the keys of buckets. It has the node's name, and holds nothing that
// another node could use. Sluice makes these objects. If one is deleted, the agent makes a new key and asks again.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,path=nodeidentities,categories=sluice
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name=Expires,type=string,JSONPath=`.status.expires`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type NodeIdentity struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec is written by the node's agent, and by no other.
	Spec NodeIdentitySpec `json:"spec"`
	// Status is the controller's answer.
	// +optional
	Status NodeIdentityStatus `json:"status,omitzero"`
}

// NodeIdentitySpec has the public half of what the agent has made. The rest never leaves the node.
type NodeIdentitySpec struct {
	// PublicKey is the one to certify, in PKIX form.
	// +kubebuilder:validation:MaxLength=1024
	PublicKey []byte `json:"publicKey"`
	// SealingKey is the X25519 key for which the keys of buckets are encrypted.
	// +kubebuilder:validation:MaxLength=64
	SealingKey []byte `json:"sealingKey"`
}

// NodeIdentityStatus is written by the controller.
type NodeIdentityStatus struct {
	// Certificate names the node, and is in PEM.
	Certificate string `json:"certificate,omitempty"`
	// Expires is when it ends.
	Expires *metav1.Time `json:"expires,omitempty"`
	// Renew asks the agent for a new key. A key is certified only once, so one that has leaked is not carried on.
	Renew bool `json:"renew,omitempty"`
	// Authorities are those whose certificates the agent is to accept, in PEM.
	Authorities string `json:"authorities,omitempty"`
	// BucketKeys is present while the node needs any.
	BucketKeys *SealedKeys `json:"bucketKeys,omitempty"`
	// Caches are the UIDs of the CachePlacements whose blocks its peers may give it.
	// +listType=set
	Caches []types.UID `json:"caches,omitempty"`
}

// SealedKeys are the keys of the S3 backends and HomeServers that one node needs.
type SealedKeys struct {
	// Names are the backends', and the HomeServers' with home_ in front.
	// +listType=set
	Names []string `json:"names"`
	// Version changes with the keys, and with the spec.
	Version string `json:"version"`
	// Sealed can be read only by the node.
	Sealed []byte `json:"sealed"`
}

// NodeIdentityList is a list of NodeIdentities.
// +kubebuilder:object:root=true
type NodeIdentityList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []NodeIdentity `json:"items"`
}
