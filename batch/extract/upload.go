package extract

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/sluice-storage/sluice/internal/objectstore"
)

const (
	// S3 takes up to 10,000 parts, of at least 5 MiB.
	mostParts    = 10_000
	smallestPart = 8 << 20
	largestPart  = 64 << 20
	largestFile  = 512 << 30

	// idMetadata is the key under which an object has its Ticket's ID.
	idMetadata = "sluice-extraction"

	// A request may take requestTimeout, and the time for its bytes at slowestRate.
	// The link is slow, and many uploads share it.
	requestTimeout = 20 * time.Second
	slowestRate    = 8 << 10
	// joinTimeout is for a server that copies the parts into one object.
	joinTimeout = time.Hour
)

// upload is one attempt to write one object.
type upload struct {
	sdk         *s3.Client
	bucket, key *string
	id          ID
	// The write holds only if the object is as it was found. Of two attempts that
	// race, one fails, and on its next try finds the work done.
	ifMatch, ifNoneMatch *string
}

// parts hands the file's next bytes to use.
type parts func(size int64, use func([]byte) error) error

func newUpload(home objectstore.Config, keys func() objectstore.Keys, t Ticket) *upload {
	key := strings.TrimPrefix(strings.Trim(home.Prefix, "/")+"/"+t.Path, "/")
	return &upload{sdk: objectstore.NewDistantSDK(home, keys), bucket: &home.Bucket, key: &key, id: t.ID}
}

// run leaves the object whole or as it was.
func (u *upload) run(ctx context.Context, size int64, next parts) error {
	done, err := u.look(ctx)
	switch {
	case done || err != nil:
		return err
	case size > smallestPart:
		return u.inParts(ctx, size, next)
	}
	return next(size, func(data []byte) error {
		ctx, cancel := timeFor(ctx, data)
		defer cancel()
		_, err := u.sdk.PutObject(ctx, &s3.PutObjectInput{
			Bucket: u.bucket, Key: u.key, Body: bytes.NewReader(data), ContentMD5: objectstore.ContentMD5(data),
			Metadata: map[string]string{idMetadata: string(u.id)}, IfMatch: u.ifMatch, IfNoneMatch: u.ifNoneMatch,
		})
		return err
	})
}

// look finds whether an earlier attempt has done the work, and sets the conditions.
func (u *upload) look(ctx context.Context) (done bool, err error) {
	ctx, cancel := timeFor(ctx, nil)
	defer cancel()
	// The pod tries again, and nothing is lost by leaving that to it.
	found, err := u.sdk.HeadObject(ctx, &s3.HeadObjectInput{Bucket: u.bucket, Key: u.key}, func(o *s3.Options) { o.Retryer = aws.NopRetryer{} })
	if _, absent := errors.AsType[*types.NotFound](err); absent {
		u.ifNoneMatch = new("*")
		return false, nil
	} else if err != nil {
		return false, err
	}
	u.ifMatch = found.ETag
	return ID(found.Metadata[idMetadata]).covers(u.id), nil
}

func (u *upload) inParts(ctx context.Context, size int64, next parts) (err error) {
	brief, cancel := timeFor(ctx, nil)
	defer cancel()
	begun, err := u.sdk.CreateMultipartUpload(brief, &s3.CreateMultipartUploadInput{Bucket: u.bucket, Key: u.key, Metadata: map[string]string{idMetadata: string(u.id)}})
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			u.abort(ctx, begun.UploadId)
		}
	}()
	var sent types.CompletedMultipartUpload
	for each := max(smallestPart, (size+mostParts-1)/mostParts); size > 0; size -= each {
		err := next(min(each, size), func(data []byte) error {
			ctx, cancel := timeFor(ctx, data)
			defer cancel()
			number := new(int32(len(sent.Parts) + 1))
			part, err := u.sdk.UploadPart(ctx, &s3.UploadPartInput{
				Bucket: u.bucket, Key: u.key, UploadId: begun.UploadId, PartNumber: number, Body: bytes.NewReader(data), ContentMD5: objectstore.ContentMD5(data),
			})
			if err == nil {
				sent.Parts = append(sent.Parts, types.CompletedPart{PartNumber: number, ETag: part.ETag})
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	long, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	_, err = u.sdk.CompleteMultipartUpload(long, &s3.CompleteMultipartUploadInput{
		Bucket: u.bucket, Key: u.key, UploadId: begun.UploadId, MultipartUpload: &sent, IfMatch: u.ifMatch, IfNoneMatch: u.ifNoneMatch,
	})
	return err
}

// abort may fail. The parts are then seen by nobody, and left to the bucket's lifecycle rules.
func (u *upload) abort(ctx context.Context, id *string) {
	ctx, cancel := timeFor(context.WithoutCancel(ctx), nil)
	defer cancel()
	_, _ = u.sdk.AbortMultipartUpload(ctx, &s3.AbortMultipartUploadInput{Bucket: u.bucket, Key: u.key, UploadId: id})
}

func timeFor(ctx context.Context, data []byte) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, requestTimeout+time.Duration(len(data)/slowestRate)*time.Second)
}

// permanent reports whether a server's refusal is of the path or the file itself.
// The last two are from servers that keep objects as files.
func permanent(code string) bool {
	return slices.Contains([]string{"KeyTooLongError", "InvalidObjectName", "EntityTooLarge", "ExistingObjectIsDirectory", "ObjectParentIsFile"}, code)
}
