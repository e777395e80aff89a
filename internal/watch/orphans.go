package watch

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// OrphanedImages follows those of a node.
func (s Source) OrphanedImages(node string) Cache[*api.OrphanedImage] {
	return follow(s, "orphanedimages", &api.OrphanedImage{}, func(o *metav1.ListOptions) {
		o.FieldSelector = fields.OneTermEqualSelector(api.OrphanNodeField, node).String()
	})
}
