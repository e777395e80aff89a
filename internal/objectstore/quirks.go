package objectstore

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// signPortably signs nothing that S3 does not need and that some servers refuse.
//
// Google's front end, like many proxies, rewrites Accept-Encoding, so a signature over
// it fails. It is still sent, or a proxy might compress an object. And the SDK adds the
// parameter x-id for its own use, which Google and several appliances take for an error.
func signPortably(stack *middleware.Stack) error {
	edit := func(name string, at middleware.RelativePosition, change func(*smithyhttp.Request)) error {
		return stack.Finalize.Insert(middleware.FinalizeMiddlewareFunc(name, func(
			ctx context.Context, in middleware.FinalizeInput, next middleware.FinalizeHandler,
		) (middleware.FinalizeOutput, middleware.Metadata, error) {
			change(in.Request.(*smithyhttp.Request))
			return next.HandleFinalize(ctx, in)
		}), "Signing", at)
	}
	return errors.Join(
		edit("LeaveUnsigned", middleware.Before, func(r *smithyhttp.Request) {
			r.Header.Del("Accept-Encoding")
			query := r.URL.Query()
			query.Del("x-id")
			r.URL.RawQuery = query.Encode()
		}),
		edit("AskForIdentity", middleware.After, func(r *smithyhttp.Request) { r.Header.Set("Accept-Encoding", "identity") }),
	)
}

// distrustPages fails a success that is not S3's. A proxy that filters or wants a login may answer 200 with a page of
// its own, which the SDK takes for a write that was stored, a deletion that was made, or a listing that is empty.
func distrustPages(stack *middleware.Stack) error {
	return stack.Deserialize.Add(middleware.DeserializeMiddlewareFunc("DistrustPages", func(
		ctx context.Context, in middleware.DeserializeInput, next middleware.DeserializeHandler,
	) (middleware.DeserializeOutput, middleware.Metadata, error) {
		out, metadata, err := next.HandleDeserialize(ctx, in)
		answer, ok := out.RawResponse.(*smithyhttp.Response)
		if err != nil || !ok || answer.StatusCode/100 != 2 || answer.Header.Get("ETag") != "" {
			return out, metadata, err
		}
		operation := middleware.GetOperationName(ctx)
		if operation == "PutObject" || operation == "UploadPart" || strings.HasPrefix(answer.Header.Get("Content-Type"), "text/html") {
			_ = answer.Body.Close() // It is of no use.
			err = &smithy.GenericAPIError{Code: "NotS3", Message: "the answer is a web page or has no ETag; check the endpoint, and any proxy on the way"}
		}
		return out, metadata, err
	}), middleware.After)
}

// etagForm writes If-Match as a server wants it. HTTP puts an ETag in quotes, but many
// versions of Ceph's gateway compare the header with the bare ETag, and so refuse every write.
//
// The other form is tried only when a request is refused and the object does have the
// ETag. To try it after any refusal would overwrite, on a server that ignores that form.
type etagForm struct {
	sdk *s3.Client
	// bare is the form that last worked.
	bare *atomic.Bool
}

// ID implements middleware.InitializeMiddleware.
func (*etagForm) ID() string { return "ETagForm" }

// HandleInitialize implements middleware.InitializeMiddleware.
func (f *etagForm) HandleInitialize(
	ctx context.Context, in middleware.InitializeInput, next middleware.InitializeHandler,
) (middleware.InitializeOutput, middleware.Metadata, error) {
	request := conditionalOf(in.Parameters)
	if request.ifMatch == nil || *request.ifMatch == nil {
		return next.HandleInitialize(ctx, in)
	}
	etag, wasBare := bare(*request.ifMatch), f.bare.Load()
	send := func(bare bool) (middleware.InitializeOutput, middleware.Metadata, error) {
		if *request.ifMatch = &etag; !bare {
			*request.ifMatch = new(`"` + etag + `"`)
		}
		return next.HandleInitialize(ctx, in)
	}
	out, metadata, refusal := send(wasBare)
	if StatusOf(refusal) != http.StatusPreconditionFailed {
		return out, metadata, refusal
	}
	switch now, err := f.sdk.HeadObject(ctx, &s3.HeadObjectInput{Bucket: request.bucket, Key: request.key}); {
	case StatusOf(err) == http.StatusNotFound, err == nil && bare(now.ETag) != etag:
		return out, metadata, refusal
	case err != nil:
		return out, metadata, err
	}
	if request.body != nil {
		if _, err := request.body.Seek(0, io.SeekStart); err != nil {
			return out, metadata, err
		}
	}
	out, metadata, err := send(!wasBare)
	if err == nil {
		f.bare.Store(!wasBare)
	}
	return out, metadata, err
}

// conditional is the input of an operation that can have If-Match.
type conditional struct {
	bucket, key *string
	ifMatch     **string
	body        io.Seeker
}

func conditionalOf(input any) conditional {
	switch in := input.(type) {
	case *s3.GetObjectInput:
		return conditional{in.Bucket, in.Key, &in.IfMatch, nil}
	case *s3.DeleteObjectInput:
		return conditional{in.Bucket, in.Key, &in.IfMatch, nil}
	case *s3.CompleteMultipartUploadInput:
		return conditional{in.Bucket, in.Key, &in.IfMatch, nil}
	case *s3.PutObjectInput:
		// A body that cannot be sent twice is left as it is.
		if body, ok := in.Body.(io.Seeker); ok {
			return conditional{in.Bucket, in.Key, &in.IfMatch, body}
		}
	}
	return conditional{}
}

// joinGuard judges the conditions of CompleteMultipartUpload before it is sent, since Ceph's gateway
// ignores them. A rival's write then goes unseen only during that request, and not during the whole upload.
type joinGuard struct{ sdk *s3.Client }

// ID implements middleware.InitializeMiddleware.
func (*joinGuard) ID() string { return "JoinGuard" }

// HandleInitialize implements middleware.InitializeMiddleware.
func (g *joinGuard) HandleInitialize(
	ctx context.Context, in middleware.InitializeInput, next middleware.InitializeHandler,
) (out middleware.InitializeOutput, metadata middleware.Metadata, err error) {
	if join, ok := in.Parameters.(*s3.CompleteMultipartUploadInput); ok && (join.IfMatch != nil || join.IfNoneMatch != nil) {
		now, err := g.sdk.HeadObject(ctx, &s3.HeadObjectInput{Bucket: join.Bucket, Key: join.Key})
		exists := err == nil
		if !exists && StatusOf(err) != http.StatusNotFound {
			return out, metadata, err
		}
		if join.IfNoneMatch != nil && exists || join.IfMatch != nil && (!exists || bare(now.ETag) != bare(join.IfMatch)) {
			return out, metadata, &smithy.GenericAPIError{Code: "PreconditionFailed", Message: ErrCondition.Error()}
		}
	}
	return next.HandleInitialize(ctx, in)
}
