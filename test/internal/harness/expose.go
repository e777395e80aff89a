//go:build cluster

package harness

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"
)

// Expose lets the cluster reach a server that listens on loopback.
func Expose(t *testing.T, endpoint string) string {
	target, err := url.Parse(endpoint)
	Must(t, err)
	front := &httptest.Server{Listener: Listen(t), Config: &http.Server{Handler: &httputil.ReverseProxy{
		// The Host header and the query are signed, so they go on as they came.
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host },
		Transport: &http.Transport{DisableCompression: true},
	}}}
	front.Start()
	t.Cleanup(front.Close)
	return front.URL
}
