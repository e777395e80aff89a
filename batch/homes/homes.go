// Package homes has the rules for using a HomeServer, which the controller and the
// agents apply alike, and its reconciler. That writes only a HomeServer's status and
// its key in the agents' Secret.
package homes

import (
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// Admit says why a namespace may not use a home, or returns nil.
func Admit(home *api.HomeServer, namespace metav1.Object) error {
	if home.Spec.NamespaceSelector == nil {
		return fmt.Errorf("HomeServer %s has no namespaceSelector, so no namespace may use it. Ask its administrator to admit %s", home.Name, namespace.GetName())
	}
	selector, err := metav1.LabelSelectorAsSelector(home.Spec.NamespaceSelector)
	if err != nil {
		return fmt.Errorf("the namespaceSelector of HomeServer %s is not valid, so no namespace may use it: %w", home.Name, err)
	}
	if !selector.Matches(labels.Set(namespace.GetLabels())) {
		return fmt.Errorf("the namespaceSelector of HomeServer %s does not match %s. Ask its administrator to admit that namespace", home.Name, namespace.GetName())
	}
	return nil
}

// SecretKey is a home's key in the Secret bucketkeys.SecretName. No backend's
// name has an underscore.
func SecretKey(home string) string { return "home_" + home }

// Bucket is a home with its credentials, which are empty if that Secret is nil or has none.
func Bucket(home *api.HomeServer, keys *corev1.Secret) objectstore.Config {
	return bucketkeys.Bucket(home.Spec.S3.Bucket, bucketkeys.Credentials(keys, SecretKey(home.Name)))
}
