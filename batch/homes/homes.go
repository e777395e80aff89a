// Package homes has the rules for using a HomeServer, which the controller and the
// agents apply alike, and its reconciler. That writes only a HomeServer's status and
// its key in the agents' Secret.
package homes

import (
	"context"
	"fmt"
	"path"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// A Right says why a namespace may not use a home in some way, or returns nil.
type Right func(home *api.HomeServer, namespace metav1.Object) error

// MayRead is the Right to cache a home's files.
func MayRead(home *api.HomeServer, namespace metav1.Object) error {
	return selects(home.Name, "namespaceSelector", "read from", home.Spec.NamespaceSelector, namespace)
}

// MayWrite is the Right to extract files to a home.
func MayWrite(home *api.HomeServer, namespace metav1.Object) error {
	return selects(home.Name, "writeNamespaceSelector", "write to", home.Spec.WriteNamespaceSelector, namespace)
}

func selects(home, field, use string, stated *metav1.LabelSelector, namespace metav1.Object) error {
	if stated == nil {
		return fmt.Errorf("HomeServer %s has no %s, so no namespace may %s it. Ask its administrator to admit %s", home, field, use, namespace.GetName())
	}
	selector, err := metav1.LabelSelectorAsSelector(stated)
	if err != nil {
		// The error would quote the selector, which names other tenants.
		return fmt.Errorf("the %s of HomeServer %s is not valid, so no namespace may %s it. Ask its administrator to correct it", field, home, use)
	}
	if !selector.Matches(labels.Set(namespace.GetLabels())) {
		return fmt.Errorf("the %s of HomeServer %s does not match %s, which may not %s it. Ask its administrator to admit that namespace", field, home, namespace.GetName(), use)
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

// Lacks reports whether a home has no key at all below a folder. It is false if home
// does not say: the agents may reach one that the controller cannot, and then tell the readers.
func Lacks(ctx context.Context, c kube.Cluster, home *api.HomeServer, folder string) (bool, error) {
	keys, err := keysOf(ctx, c, home)
	if err != nil || keys.ID == "" || keys.Secret == "" {
		return false, err
	}
	if folder != "" {
		folder = path.Clean(folder) + "/"
	}
	children, more, unanswered := objectstore.NewDistantClient(bucketkeys.Bucket(home.Spec.S3.Bucket, keys)).Children(ctx, folder, "", 1)
	return unanswered == nil && len(children) == 0 && more == "", nil
}

// keysOf does not wait for the reconciler where it can help it, since a home may be applied together with its first user.
func keysOf(ctx context.Context, c kube.Cluster, home *api.HomeServer) (objectstore.Keys, error) {
	if name := home.Spec.S3.SecretRef.Name; name != "" {
		keys, _, err := bucketkeys.Read(ctx, c, name)
		return keys, err
	}
	handed, err := kube.Find[corev1.Secret](ctx, c.Live, client.ObjectKey{Namespace: c.Namespace, Name: bucketkeys.SecretName})
	return Bucket(home, handed).Keys, err
}
