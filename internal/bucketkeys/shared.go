package bucketkeys

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/kube"
)

// SharedSecretName is where agents of release 0.1 look for every key. Any agent may read it.
const SharedSecretName = "sluice-agent-buckets"

// read returns an empty Secret if there is none.
func read(ctx context.Context, c kube.Cluster, name string) (*corev1.Secret, error) {
	secret := kube.OwnSecret(c.Namespace, name, corev1.SecretTypeOpaque)
	return secret, client.IgnoreNotFound(c.Live.Get(ctx, client.ObjectKeyFromObject(secret), secret))
}

func write(ctx context.Context, c kube.Cluster, secret *corev1.Secret) error {
	if secret.ResourceVersion == "" {
		return c.Create(ctx, secret)
	}
	return c.Update(ctx, secret)
}

// ensure returns the controller's Secret. A new one starts with what release 0.1 has left.
func ensure(ctx context.Context, c kube.Cluster) (*corev1.Secret, error) {
	secret, err := read(ctx, c, SecretName)
	if err != nil || secret.ResourceVersion != "" {
		return secret, err
	}
	shared, err := read(ctx, c, SharedSecretName)
	if err != nil {
		return nil, err
	}
	secret.Data = shared.Data
	return secret, write(ctx, c, secret)
}

// Share sees that the controller's Secret exists, and that the shared one is a copy of it if wanted, and otherwise empty.
func Share(ctx context.Context, c kube.Cluster, wanted bool) error {
	secret, err := ensure(ctx, c)
	if err != nil {
		return err
	}
	if !wanted {
		secret.Data = nil
	}
	shared, err := read(ctx, c, SharedSecretName)
	if err != nil || equality.Semantic.DeepEqual(shared.Data, secret.Data) {
		return err
	}
	shared.Data = secret.Data
	return write(ctx, c, shared)
}
