package dataplane

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// MaxBucketVolumeSize is the largest volume that may have a replica in a bucket.
const MaxBucketVolumeSize = s3store.MaxSize

// Bucket is where an S3 backend keeps its replicas.
type Bucket struct {
	// Endpoint is an http or https URL, under which buckets are addressed by
	// path. If it is empty the bucket is on AWS.
	Endpoint string
	// Region is us-east-1 if it is empty.
	Region string
	Name   string
	// Prefix is a folder in the bucket. No two backends may share one.
	Prefix      string
	Credentials Credentials
}

// Credentials are the only ones used: none is ever taken from the environment.
// They print and marshal as "[redacted]".
type Credentials struct{ AccessKeyID, SecretAccessKey, SessionToken string }

const redacted = "[redacted]"

// Format hides the credentials from package fmt.
func (Credentials) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// MarshalText hides the credentials from encoders and loggers.
func (Credentials) MarshalText() ([]byte, error) { return []byte(redacted), nil }

var (
	// ErrBucketDenied means that the credentials are wrong, or lack a permission.
	ErrBucketDenied = objectstore.ErrDenied
	// ErrBucketMissing means that the server has no such bucket.
	ErrBucketMissing = objectstore.ErrNoBucket
	// ErrBucketUnconditional means that the server does not honour conditional
	// writes, on which fencing rests.
	ErrBucketUnconditional = objectstore.ErrUnconditional
	// ErrBucketInvalid means that a field of a Bucket is malformed, or names the wrong region.
	ErrBucketInvalid = objectstore.ErrInvalid
	// ErrReplicaLost means that a bucket answers, and that the replica in it is
	// missing or cannot be used.
	ErrReplicaLost = errors.New("the bucket has lost the replica")
)

func (b Bucket) config() objectstore.Config {
	return objectstore.Config{Endpoint: b.Endpoint, Region: b.Region, Bucket: b.Name, Prefix: b.Prefix, Keys: objectstore.Keys{
		ID: b.Credentials.AccessKeyID, Secret: b.Credentials.SecretAccessKey, Token: b.Credentials.SessionToken,
	}}
}

func bucketFolder(volume string) string { return "replicas/" + volume + "/" }

// ProbeBucket checks that a bucket can hold replicas, with four PUTs, a listing,
// a GET and a DELETE.
func ProbeBucket(ctx context.Context, b Bucket) error {
	return objectstore.Probe(ctx, objectstore.NewClient(b.config()))
}

// PingBucket checks with one GET that a bucket answers.
func PingBucket(ctx context.Context, b Bucket) error {
	return objectstore.Ping(ctx, objectstore.NewClient(b.config()))
}

// EnsureBucketReplica returns the ID of a volume's replica in a bucket. That of
// a member is only looked at. Any other is made if it is missing or damaged.
// It never disturbs an engine that has the replica open.
func EnsureBucketReplica(ctx context.Context, b Bucket, volume string, size int64, member bool) (id string, err error) {
	if err := checkName(volume); err != nil {
		return "", err
	}
	client, info := objectstore.NewClient(b.config()), store.Info{Size: size, Region: geometry.Standard.Region}
	if member {
		info, _, err = s3store.Describe(ctx, client, bucketFolder(volume))
	} else {
		_, _ = rand.Read(info.ID[:]) // It never fails.
		info, err = s3store.Ensure(ctx, client, bucketFolder(volume), info)
	}
	switch {
	case err != nil:
		return "", lostIfGone(err)
	case info.Size > size:
		// The caller may not have heard that the volume has grown. A smaller one grows when its engine next greets it.
		return "", fmt.Errorf("the replica has %d bytes and the volume %d", info.Size, size)
	}
	return info.ID.String(), nil
}

func lostIfGone(err error) error {
	if errors.Is(err, store.ErrMissing) || errors.Is(err, store.ErrUnusable) {
		return fmt.Errorf("%w: %w", ErrReplicaLost, err)
	}
	return err
}

// RemoveBucketReplica deletes all that a bucket holds of a volume. If it is cut
// short, the next call goes on with the rest.
func RemoveBucketReplica(ctx context.Context, b Bucket, volume string) error {
	if err := checkName(volume); err != nil {
		return err
	}
	return s3store.Remove(ctx, objectstore.NewClient(b.config()), bucketFolder(volume))
}
