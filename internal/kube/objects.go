package kube

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// Finalizer holds an object until what stands behind it is gone.
const Finalizer = "storage.sluice.dev/protection"

// Find returns nil, and no error, if there is no such object.
func Find[T any, P interface {
	*T
	client.Object
}](ctx context.Context, from client.Reader, key client.ObjectKey) (P, error) {
	object := P(new(T))
	if err := from.Get(ctx, key, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}

// Named is the key of an object that has no namespace.
func Named(name string) client.ObjectKey { return client.ObjectKey{Name: name} }

// Deleting reports whether an object waits only for its finalizers.
func Deleting(object client.Object) bool { return !object.GetDeletionTimestamp().IsZero() }

// DeleteUnchanged deletes an object only if it is still as it was read.
func DeleteUnchanged(ctx context.Context, c client.Writer, object client.Object) error {
	return client.IgnoreNotFound(c.Delete(ctx, object,
		client.Preconditions{UID: new(object.GetUID()), ResourceVersion: new(object.GetResourceVersion())}))
}

// OwnSecret is an empty Secret with Sluice's label.
func OwnSecret(namespace, name string, kind corev1.SecretType) *corev1.Secret {
	return &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name, Labels: map[string]string{"app.kubernetes.io/name": "sluice"}},
		Type:       kind,
	}
}
