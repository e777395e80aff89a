package objectstore

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
)

// NewDistantSDK is for a caller that needs more of S3 than a Store has, and sets its own
// time limits. It asks for the keys at each request, since an upload can outlast them.
func NewDistantSDK(config Config, keys func() Keys) *s3.Client {
	through, err := config.Distant()
	return config.newSDK(s3.Options{HTTPClient: through}, keys, new(atomic.Bool), err)
}

// newSDK completes options that say how to send. If invalid is set, each call returns it and sends nothing.
func (c Config) newSDK(options s3.Options, keys func() Keys, bareETags *atomic.Bool, invalid error) *s3.Client {
	options.Region = cmp.Or(c.Region, "us-east-1")
	if c.Endpoint != "" {
		options.BaseEndpoint, options.UsePathStyle = &c.Endpoint, true
	}
	// The SDK's config package, which looks for ambient credentials, is not linked.
	options.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
		now := keys()
		return aws.Credentials{AccessKeyID: now.ID, SecretAccessKey: now.Secret, SessionToken: now.Token}, nil
	})
	// Many servers lack the SDK's trailing checksums. All take Content-MD5.
	options.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
	options.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	options.ContinueHeaderThresholdBytes = -1
	form, guard := &etagForm{bare: bareETags}, new(joinGuard)
	options.APIOptions = []func(*middleware.Stack) error{
		func(*middleware.Stack) error { return invalid },
		func(stack *middleware.Stack) error { return stack.Initialize.Add(form, middleware.Before) },
		func(stack *middleware.Stack) error { return stack.Initialize.Add(guard, middleware.Before) },
		signPortably,
		distrustPages,
	}
	sdk := s3.New(options)
	form.sdk, guard.sdk = sdk, sdk
	return sdk
}
