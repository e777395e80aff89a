package watch

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Identity follows a node's NodeIdentity, which need not exist.
func (s Source) Identity(node string) Cache[*api.NodeIdentity] {
	return follow(s, "nodeidentities", &api.NodeIdentity{}, func(o *metav1.ListOptions) {
		o.FieldSelector = fields.OneTermEqualSelector(metav1.ObjectNameField, node).String()
	})
}
