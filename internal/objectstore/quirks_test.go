package objectstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/sluice-storage/sluice/internal/s3test"
)

func quoted(r *http.Request) bool { return strings.HasPrefix(r.Header.Get("If-Match"), `"`) }

func TestAServerThatWantsBareETags(t *testing.T) {
	t.Parallel()
	var wantsQuotes atomic.Bool
	ctx, c := t.Context(), through(t, s3test.Start(t), func(w http.ResponseWriter, r *http.Request, forward http.Handler) {
		if r.Header.Get("If-Match") != "" && quoted(r) != wantsQuotes.Load() {
			refuse(w, r, http.StatusPreconditionFailed, "PreconditionFailed", "")
		} else {
			forward.ServeHTTP(w, r)
		}
	})
	must(t, Probe(ctx, c))

	etag, err := c.Put(ctx, "key", []byte("0"), Condition{Absent: true})
	must(t, err)
	swap := func(text string, want Usage) {
		t.Helper()
		before := c.Usage()
		etag, err = c.Put(ctx, "key", []byte(text), Condition{ETag: etag})
		must(t, err)
		if now := c.Usage(); now.Reads-before.Reads != want.Reads || now.Writes-before.Writes != want.Writes {
			t.Errorf("writing %s took from %+v to %+v", text, before, now)
		}
	}
	swap("1", Usage{Writes: 1})
	wantsQuotes.Store(true)
	swap("2", Usage{Reads: 1, Writes: 2})
	swap("3", Usage{Writes: 1})
	wantsQuotes.Store(false)

	// Each of these clients has yet to learn.
	config := c.current.Load().Config
	if got, err := NewClient(config).GetVersion(ctx, "key", bare(&etag), 1, Range{Length: 1}); err != nil || string(got) != "3" {
		t.Errorf("read %q, %v", got, err)
	}
	sdk, bucket, key := NewDistantSDK(config, func() Keys { return config.Keys }), &config.Bucket, new(config.root()+"key")
	upload, err := sdk.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: bucket, Key: key})
	must(t, err)
	part, err := sdk.UploadPart(ctx, &s3.UploadPartInput{Bucket: bucket, Key: key, UploadId: upload.UploadId, PartNumber: new(int32(1)), Body: strings.NewReader("4")})
	must(t, err)
	joined, err := sdk.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
		Bucket: bucket, Key: key, UploadId: upload.UploadId, IfMatch: &etag,
		MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.ETag}}},
	})
	must(t, err)
	if err := NewClient(config).Delete(ctx, "key", etag); !errors.Is(err, ErrCondition) {
		t.Errorf("deleting an old version: %v", err)
	}
	must(t, NewClient(config).Delete(ctx, "key", *joined.ETag))
}

func TestAFalseConditionIsNotTriedInAnotherForm(t *testing.T) {
	t.Parallel()
	ctx, c := t.Context(), through(t, s3test.Start(t), func(w http.ResponseWriter, r *http.Request, forward http.Handler) {
		if r.Header.Get("If-Match") != "" && !quoted(r) {
			t.Errorf("%s has a bare ETag", r.Method)
		}
		forward.ServeHTTP(w, r)
	})
	must(t, Probe(ctx, c))
}

func TestPartsAreNotJoinedOnAFalseCondition(t *testing.T) {
	t.Parallel()
	var joins atomic.Int64
	ctx, c := t.Context(), through(t, s3test.Start(t), func(w http.ResponseWriter, r *http.Request, forward http.Handler) {
		if r.Method != http.MethodPost {
			forward.ServeHTTP(w, r)
			return
		}
		joins.Add(1)
		_, _ = io.WriteString(w, "<CompleteMultipartUploadResult/>")
	})
	etag, err := c.Put(ctx, "there", nil, Condition{})
	must(t, err)
	config := c.current.Load().Config
	for i, c := range []struct {
		key                  string
		ifMatch, ifNoneMatch *string
		holds                bool
	}{
		{"there", &etag, nil, true}, {"there", new(`"old"`), nil, false}, {"there", nil, new("*"), false},
		{"absent", nil, new("*"), true}, {"absent", &etag, nil, false},
	} {
		_, err := NewDistantSDK(config, func() Keys { return config.Keys }).CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket: &config.Bucket, Key: new(config.root() + c.key), UploadId: new("1"), IfMatch: c.ifMatch, IfNoneMatch: c.ifNoneMatch,
		})
		if joined := joins.Swap(0) > 0; joined != c.holds || (err == nil) != c.holds || !c.holds && CodeOf(err) != "PreconditionFailed" {
			t.Errorf("case %d: joined is %t, with %v", i, joined, err)
		}
	}
}

func TestAFrontEndThatRewritesAndRefuses(t *testing.T) {
	t.Parallel()
	c := through(t, s3test.Start(t), func(w http.ResponseWriter, r *http.Request, forward http.Handler) {
		if r.URL.Query().Has("x-id") {
			refuse(w, r, http.StatusBadRequest, "InvalidArgument", "")
			return
		}
		if encoding := r.Header.Get("Accept-Encoding"); encoding != "identity" {
			t.Errorf("%s accepts the encoding %q", r.Method, encoding)
		}
		r.Header.Set("Accept-Encoding", "identity,gzip(gfe)")
		forward.ServeHTTP(w, r)
	})
	config := c.current.Load().Config
	must(t, errors.Join(Probe(t.Context(), c), PingDistant(t.Context(), config), listWithSDK(t, config)))
}

func TestAClockThatIsOffIsNotBlamedOnTheKeys(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		refuse(w, r, http.StatusForbidden, "RequestTimeTooSkewed", "")
	}))
	defer server.Close()
	if err := Ping(t.Context(), NewClient(configOf(server.URL))); errors.Is(err, ErrDenied) || !strings.Contains(fmt.Sprint(err), "clock") {
		t.Error(err)
	}
}

// oneObject is a server with room for one object. Each request first passes its flaw, which may answer it.
type oneObject struct {
	flaw func(w http.ResponseWriter, r *http.Request, exists bool) (answered bool)

	mu   sync.Mutex
	data []byte
}

func (o *oneObject) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.flaw(w, r, o.data != nil) {
		return
	}
	switch match := r.Header.Get("If-Match"); {
	case r.URL.Query().Has("list-type"):
		_, _ = io.WriteString(w, "<ListBucketResult/>")
	case r.Method == http.MethodDelete:
		o.data = nil
	case match != "" && match != fmt.Sprintf("%q", o.data), r.Header.Get("If-None-Match") != "" && o.data != nil:
		refuse(w, r, http.StatusPreconditionFailed, "PreconditionFailed", "")
	case r.Method == http.MethodPut:
		o.data, _ = io.ReadAll(r.Body)
		w.Header().Set("ETag", fmt.Sprintf("%q", o.data))
	case o.data == nil:
		refuse(w, r, http.StatusNotFound, "NoSuchKey", "")
	default:
		w.Header().Set("ETag", fmt.Sprintf("%q", o.data))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(o.data))
	}
}

func TestProbeFindsAServerWithoutConditions(t *testing.T) {
	type flaw = func(w http.ResponseWriter, r *http.Request, exists bool) bool
	ignores := func(header string, when func(r *http.Request, exists bool) bool) flaw {
		return func(_ http.ResponseWriter, r *http.Request, exists bool) bool {
			if when(r, exists) {
				r.Header.Del(header)
			}
			return false
		}
	}
	always := func(*http.Request, bool) bool { return true }
	for name, c := range map[string]struct {
		flaw flaw
		want string
	}{
		"sound":            {ignores("Another", always), ""},
		"no If-Match":      {ignores("If-Match", always), "ignores If-Match, so"},
		"no If-None-Match": {ignores("If-None-Match", always), "ignores If-None-Match"},
		"none if missing":  {ignores("If-Match", func(_ *http.Request, exists bool) bool { return !exists }), "where there is no object"},
		"refuses quotes, and ignores the rest": {func(w http.ResponseWriter, r *http.Request, _ bool) bool {
			if quoted(r) {
				refuse(w, r, http.StatusPreconditionFailed, "PreconditionFailed", "")
				return true
			}
			r.Header.Del("If-Match")
			return false
		}, "ignores If-Match, so"},
		"not implemented": {func(w http.ResponseWriter, r *http.Request, _ bool) bool {
			if r.Method == http.MethodPut {
				refuse(w, r, http.StatusNotImplemented, "NotImplemented", "")
			}
			return r.Method == http.MethodPut
		}, "501"},
	} {
		object := &oneObject{flaw: c.flaw}
		server := httptest.NewServer(object)
		err := Probe(t.Context(), NewClient(configOf(server.URL)))
		server.Close()
		if expect(t, name, err, c.want); errors.Is(err, ErrUnconditional) != (c.want != "") || object.data != nil {
			t.Errorf("%s: got %v, and %q is left", name, err, object.data)
		}
	}
}

func TestAProxysOwnPageIsNoSuccess(t *testing.T) {
	t.Parallel()
	var page atomic.Pointer[string]
	ctx, c := t.Context(), through(t, s3test.Start(t), func(w http.ResponseWriter, r *http.Request, forward http.Handler) {
		if text := page.Load(); text == nil {
			forward.ServeHTTP(w, r)
		} else {
			_, _ = io.Copy(io.Discard, r.Body)
			_, _ = io.WriteString(w, *text)
		}
	})
	etag, err := c.Put(ctx, "head", []byte("1"), Condition{Absent: true})
	must(t, err)
	config := c.current.Load().Config
	calls := map[string]func() error{
		"a write": func() error { _, err := Swap(ctx, c, "head", []byte("2"), Condition{ETag: etag}); return err },
		"an extraction": func() error {
			_, err := NewDistantSDK(config, func() Keys { return config.Keys }).PutObject(ctx, &s3.PutObjectInput{Bucket: &config.Bucket, Key: new("file")})
			return err
		},
	}
	allFail := func(text string) {
		page.Store(&text)
		for name, call := range calls {
			if err := call(); err == nil || !strings.Contains(err.Error(), "any proxy on the way") {
				t.Errorf("%s that is answered with %q: %v", name, text, err)
			}
		}
	}
	allFail("")
	calls["a read"] = func() error { _, err := c.Get(ctx, "head", Range{}); return err }
	calls["a listing"] = func() error { _, err := c.List(ctx, "", ""); return err }
	calls["a deletion"] = func() error { return c.Delete(ctx, "head", "") }
	calls["a ping"] = func() error { return Ping(ctx, c) }
	allFail("<html><body>Log in to go on</body></html>")
}
