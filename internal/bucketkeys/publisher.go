package bucketkeys

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// Publisher is the controller's side of the Secret.
type Publisher struct {
	kube.Cluster
	// Namespace is Sluice's own.
	Namespace string
}

// Read reads an administrator's Secret, or says what is wrong with it.
func (p Publisher) Read(ctx context.Context, name string) (keys objectstore.Keys, problem string, err error) {
	secret, err := kube.Find[corev1.Secret](ctx, p.Live, client.ObjectKey{Namespace: p.Namespace, Name: name})
	if secret == nil {
		return keys, fmt.Sprintf("there is no Secret %s in %s", name, p.Namespace), err
	}
	value := func(key string) string { return strings.TrimSpace(string(secret.Data[key])) }
	keys = objectstore.Keys{ID: value("AWS_ACCESS_KEY_ID"), Secret: value("AWS_SECRET_ACCESS_KEY"), Token: value("AWS_SESSION_TOKEN")}
	if keys.ID == "" || keys.Secret == "" {
		problem = fmt.Sprintf("the Secret %s needs the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", name)
	}
	return keys, problem, nil
}

// Publish sets a key in the agents' Secret, or removes it if value is nil.
func (p Publisher) Publish(ctx context.Context, key string, value []byte) error {
	return retry.RetryOnConflict(retry.DefaultRetry, func() error {
		secret := kube.OwnSecret(p.Namespace, SecretName, corev1.SecretTypeOpaque)
		if err := p.Live.Get(ctx, client.ObjectKeyFromObject(secret), secret); client.IgnoreNotFound(err) != nil {
			return err
		}
		if bytes.Equal(secret.Data[key], value) {
			return nil
		}
		if secret.Data == nil {
			secret.Data = map[string][]byte{}
		}
		if secret.Data[key] = value; value == nil {
			delete(secret.Data, key)
		}
		if secret.ResourceVersion == "" {
			return p.Create(ctx, secret)
		}
		return p.Update(ctx, secret)
	})
}

// Diagnose gives the reason and the way out for a probe that has failed.
func Diagnose(err error) (reason, wayOut string) {
	switch {
	case errors.Is(err, objectstore.ErrDenied):
		return api.ReasonBucketDenied, "Check the keys in the Secret, and that they may read, write, list and delete."
	case errors.Is(err, objectstore.ErrNoBucket):
		return api.ReasonBucketMissing, "Make the bucket."
	case errors.Is(err, objectstore.ErrUnconditional), errors.Is(err, objectstore.ErrInvalid):
		return api.ReasonBucketUnsuitable, "Check spec.s3, or use another server."
	}
	return api.ReasonBucketUnreachable, "Check the endpoint, and the network from the controller to it."
}
