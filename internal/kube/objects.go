package kube

import (
	"context"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/ledger"
)

// Finalizer holds an object until what stands behind it is gone.
const Finalizer = "storage.sluice.dev/protection"

// Object is a pointer to a T, which is a kind of object.
type Object[T any] interface {
	*T
	client.Object
}

// Find returns nil, and no error, if there is no such object.
func Find[T any, P Object[T]](ctx context.Context, from client.Reader, key client.ObjectKey) (P, error) {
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

// Absent is true of an object, or a whole kind, that does not exist.
func Absent(err error) bool { return apierrors.IsNotFound(err) || meta.IsNoMatchError(err) }

// IgnoreGone passes over what is Absent.
func IgnoreGone(err error) error {
	if Absent(err) {
		return nil
	}
	return err
}

// CheckCurrent fails unless each object is the latest version.
func CheckCurrent(ctx context.Context, live client.Reader, objects ...client.Object) error {
	for _, cached := range objects {
		latest := cached.DeepCopyObject().(client.Object)
		if err := live.Get(ctx, client.ObjectKeyFromObject(cached), latest); err != nil {
			return err
		}
		if latest.GetResourceVersion() != cached.GetResourceVersion() {
			return ledger.ErrStale
		}
	}
	return nil
}

// Patch writes by compare-and-swap what edit changes in an object, if anything.
// Unlike an update, it leaves the rest spelled as its author wrote it.
func Patch(ctx context.Context, c client.Writer, object client.Object, edit func()) error {
	before := object.DeepCopyObject().(client.Object)
	if edit(); equality.Semantic.DeepEqual(before, object) {
		return nil
	}
	return c.Patch(ctx, object, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// AddFinalizer sees that an object has the Finalizer.
func AddFinalizer(ctx context.Context, c client.Writer, object client.Object) error {
	if controllerutil.ContainsFinalizer(object, Finalizer) {
		return nil
	}
	return Patch(ctx, c, object, func() { controllerutil.AddFinalizer(object, Finalizer) })
}

// RemoveFinalizer lets an object go.
func RemoveFinalizer(ctx context.Context, c client.Writer, object client.Object) error {
	return Patch(ctx, c, object, func() { controllerutil.RemoveFinalizer(object, Finalizer) })
}

// OwnKey reports whether a label or an annotation is Sluice's.
func OwnKey(key string) bool { return strings.HasPrefix(key, api.GroupVersion.Group+"/") }

// TimeOf is the zero time for nil.
func TimeOf(t *metav1.Time) time.Time {
	if t == nil {
		return time.Time{}
	}
	return t.Time
}

// Stamp is a time as the API keeps it, or nil for the zero time.
func Stamp(t time.Time) *metav1.Time {
	if t.IsZero() {
		return nil
	}
	return &metav1.Time{Time: t.Truncate(time.Second)}
}

// ByName points into items.
func ByName[T any, P Object[T]](items []T) map[string]P {
	named := make(map[string]P, len(items))
	for i := range items {
		named[P(&items[i]).GetName()] = &items[i]
	}
	return named
}
