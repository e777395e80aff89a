package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// QoSQuota bounds the sum of the floors, Firm and Soft, of a namespace's
// volumes. It is the administrator's: tenants may only read it. Where a
// namespace has several, a volume must fit in each. For each kind of floor that
// it bounds, it replaces the default: half of what each backend can reserve.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:path=qosquotas,categories=sluice
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name=Bandwidth,type=string,JSONPath=`.spec.bandwidth`
// +kubebuilder:printcolumn:name=Bandwidth-Used,type=string,JSONPath=`.status.used.bandwidth`
// +kubebuilder:printcolumn:name=IOPS,type=integer,JSONPath=`.spec.iops`
// +kubebuilder:printcolumn:name=IOPS-Used,type=integer,JSONPath=`.status.used.iops`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type QoSQuota struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec is the bounds. Lowering them takes nothing from volumes already admitted.
	Spec QoSQuotaSpec `json:"spec"`
	// Status is what the namespace's volumes have taken.
	// +optional
	Status QoSQuotaStatus `json:"status,omitzero"`
}

// QoSQuotaSpec is the most that a namespace may reserve.
// +kubebuilder:validation:XValidation:rule="has(self.bandwidth) || has(self.iops)",message="give bandwidth, iops or both"
type QoSQuotaSpec struct {
	// Bandwidth bounds the sum of bandwidth.reserved, such as 200Mi. If it is
	// left out, such floors keep to the default.
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self)) && (sign(quantity(string(self))) == 0 || quantity(string(self)).compareTo(quantity('1')) >= 0) && quantity(string(self)).compareTo(quantity('1Pi')) <= 0",message="must be from 0 to 1Pi bytes a second, such as 200Mi; a small m is a thousandth, and megabytes are M or Mi"
	// +optional
	Bandwidth *resource.Quantity `json:"bandwidth,omitempty"`
	// IOPS bounds the sum of iops.reserved. If it is left out, such floors keep to the default.
	// +kubebuilder:validation:Minimum=0
	// +optional
	IOPS *int64 `json:"iops,omitempty"`
}

// QoSQuotaStatus is the quota's ledger. Every change to it is a compare-and-swap.
type QoSQuotaStatus struct {
	// Reservations has an entry for each volume with a floor.
	// +listType=atomic
	// +optional
	Reservations []Reservation `json:"reservations,omitempty"`
	// Used is their sum. It is absent until the namespace's volumes have been counted.
	// +optional
	Used *QuotaUsage `json:"used,omitempty"`
}

// QuotaUsage is a sum of floors.
type QuotaUsage struct {
	// Bandwidth is in bytes a second.
	Bandwidth resource.Quantity `json:"bandwidth"`
	// IOPS is in requests a second.
	IOPS int64 `json:"iops"`
}

// QoSQuotaList is a list of QoSQuotas.
// +kubebuilder:object:root=true
type QoSQuotaList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []QoSQuota `json:"items"`
}
