package dataplane

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// headless is the version of what is left of a replica once its head has gone.
const headless = "headless"

// BucketImages is Images for a bucket. It takes a listing for each thousand.
func BucketImages(ctx context.Context, b Bucket) (places []ImagePlace, err error) {
	client := objectstore.NewClient(b.config())
	for token := ""; ; {
		children, next, err := client.Children(ctx, "replicas/", token, 1000)
		if err != nil {
			return nil, err
		}
		for _, child := range children {
			if child.Folder && checkName(child.Name) == nil {
				places = append(places, ImagePlace{Volume: child.Name})
			}
		}
		if token = next; token == "" {
			return places, nil
		}
	}
}

func bucketVersion(ctx context.Context, in objectstore.Store, volume string) (string, error) {
	if err := checkName(volume); err != nil {
		return "", err
	}
	head, err := in.Get(ctx, bucketFolder(volume)+"head", objectstore.Range{})
	if !errors.Is(err, objectstore.ErrNotFound) {
		return digestOf(head.Data), err
	}
	page, err := in.List(ctx, bucketFolder(volume), "")
	if err == nil && len(page.Keys) == 0 {
		err = ErrNoImage
	}
	return headless, err
}

// ExamineInBucket is Examine for a bucket. It disturbs no engine.
func ExamineInBucket(ctx context.Context, b Bucket, volume string) (image Image, err error) {
	client := objectstore.NewClient(b.config())
	if image.Version, err = bucketVersion(ctx, client, volume); err != nil {
		return image, err
	}
	if stored, err := client.Get(ctx, bucketFolder(volume)+descriptionName, objectstore.Range{}); err == nil {
		image.Description, _ = decodeDescription(stored.Data) // It then has none.
	} else if !errors.Is(err, objectstore.ErrNotFound) {
		return image, err
	}
	r, err := s3store.OpenReadOnly(s3store.Config{Objects: client, Folder: bucketFolder(volume), Host: readingHost{}})
	if errors.Is(err, store.ErrMissing) || errors.Is(err, store.ErrUnusable) {
		image.Fault = err.Error()
		return image, nil
	} else if err != nil {
		return image, err
	}
	err = image.examineAs(volume, r)
	return image, err
}

// EraseInBucket is EraseImage for a bucket.
func EraseInBucket(ctx context.Context, b Bucket, volume, version string, allowed func() error) error {
	if err := allowed(); err != nil {
		return err
	}
	if now, err := bucketVersion(ctx, objectstore.NewClient(b.config()), volume); err != nil {
		return err
	} else if now != version {
		return ErrImageChanged
	}
	return RemoveBucketReplica(ctx, b, volume)
}

// readingHost is the s3store.Host of a replica that is only read, and so has no background work.
type readingHost struct{}

func (readingHost) After(d time.Duration, run func()) { time.AfterFunc(d, run) }
func (readingHost) NewLock() sync.Locker              { return new(sync.Mutex) }
func (readingHost) Random() uint64                    { return rand.Uint64() }
func (readingHost) Pace(int64)                        {}
func (readingHost) Warn(error)                        {}
