// Package bucketkeys is how the credentials of S3 backends and HomeServers reach the agents. The controller
// keeps them all in one Secret, which no agent may read, and seals for each node those that it needs.
package bucketkeys

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// SecretName is in Sluice's namespace. The Secret has a key for each backend.
const SecretName = "sluice-bucket-keys"

// entry is needed because objectstore.Keys will not be marshalled.
type entry struct {
	ID     string `json:"AccessKeyID"`
	Secret string `json:"SecretAccessKey"`
	Token  string `json:"SessionToken"`
}

// Encode is the Secret's value for one backend.
func Encode(c objectstore.Keys) []byte {
	text, _ := json.Marshal(entry(c)) // It holds only strings.
	return text
}

// Credentials are one backend's. They are empty if the Secret is nil or has none.
func Credentials(secret *corev1.Secret, backend string) objectstore.Keys {
	var e entry
	if secret == nil || json.Unmarshal(secret.Data[backend], &e) != nil {
		return objectstore.Keys{}
	}
	return objectstore.Keys(e)
}

// Bucket joins a place to its credentials.
func Bucket(b api.Bucket, c objectstore.Keys) objectstore.Config {
	return objectstore.Config{Endpoint: b.Endpoint, Region: b.Region, Bucket: b.Name, Prefix: b.Prefix, Route: objectstore.Route(b.Route), Keys: c}
}

// Read reads an administrator's Secret, or says what is wrong with it.
func Read(ctx context.Context, c kube.Cluster, name string) (keys objectstore.Keys, problem string, err error) {
	secret, err := kube.Find[corev1.Secret](ctx, c.Live, client.ObjectKey{Namespace: c.Namespace, Name: name})
	if secret == nil {
		return keys, fmt.Sprintf("there is no Secret %s in %s", name, c.Namespace), err
	}
	value := func(key string) string { return strings.TrimSpace(string(secret.Data[key])) }
	keys = objectstore.Keys{ID: value("AWS_ACCESS_KEY_ID"), Secret: value("AWS_SECRET_ACCESS_KEY"), Token: value("AWS_SESSION_TOKEN")}
	if keys.ID == "" || keys.Secret == "" {
		problem = fmt.Sprintf("the Secret %s needs the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", name)
	}
	return keys, problem, nil
}

// Publish sets a key in the Secret, or removes it if value is nil.
func Publish(ctx context.Context, c kube.Cluster, key string, value []byte) error {
	lostRace := func(err error) bool { return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) }
	return retry.OnError(retry.DefaultRetry, lostRace, func() error {
		secret, err := ensure(ctx, c)
		if err != nil || bytes.Equal(secret.Data[key], value) {
			return err
		}
		if secret.Data == nil {
			secret.Data = map[string][]byte{}
		}
		if secret.Data[key] = value; value == nil {
			delete(secret.Data, key)
		}
		return c.Update(ctx, secret)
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
