package s3test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"
	"time"
)

var quiet = log.New(io.Discard, "", 0)

// Forward passes requests to an endpoint, with their signatures intact.
func Forward(t testing.TB, endpoint string) http.Handler {
	target, err := url.Parse(endpoint)
	must(t, err)
	forward := httputil.NewSingleHostReverseProxy(target)
	forward.Transport, forward.ErrorLog = &http.Transport{DisableCompression: true}, quiet
	return forward
}

// Secure serves https with a certificate from a new CA.
func Secure(t testing.TB, handler http.Handler) (endpoint, caBundle string) {
	ca, caKey := certify(t, &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}, nil, nil)
	leaf, key := certify(t, &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}, ca, caKey)
	server := httptest.NewUnstartedServer(handler)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{leaf.Raw}, PrivateKey: key}}}
	server.Config.ErrorLog = quiet
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.URL, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Raw}))
}

// certify makes a certificate that signs itself if there is no issuer.
func certify(t testing.TB, template, issuer *x509.Certificate, issuerKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	if issuer == nil {
		issuer, issuerKey = template, key
	}
	template.Subject = pkix.Name{CommonName: rand.Text()}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), issuerKey)
	must(t, err)
	certificate, err := x509.ParseCertificate(der)
	must(t, err)
	return certificate, key
}

// Proxy is an HTTP proxy that leads only to loopback.
type Proxy struct {
	URL string
	// Passed counts the plain requests, the tunnels and the writes to those that it has let through.
	Passed atomic.Int64
	// Refusal, unless it is zero, is the status with which it answers everything.
	Refusal atomic.Int32
}

// StartProxy returns one that listens.
func StartProxy(t testing.TB) *Proxy {
	p := new(Proxy)
	server := httptest.NewServer(p)
	t.Cleanup(server.Close)
	p.URL = server.URL
	return p
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if status := p.Refusal.Load(); status != 0 {
		http.Error(w, "the proxy refuses", int(status))
		return
	}
	if r.URL.Hostname() != "127.0.0.1" {
		http.Error(w, "the proxy leads only to loopback", http.StatusBadGateway)
		return
	}
	if p.Passed.Add(1); r.Method != http.MethodConnect {
		through := &http.Transport{DisableCompression: true, DisableKeepAlives: true}
		(&httputil.ReverseProxy{Rewrite: func(*httputil.ProxyRequest) {}, Transport: through, ErrorLog: quiet}).ServeHTTP(w, r)
		return
	}
	server, err := net.Dial("tcp", r.URL.Host)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	// An error only ends the tunnel, which the client then sees.
	defer func() { _ = server.Close() }()
	client, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
	go func() { _, _ = io.Copy(client, server); _ = client.Close() }()
	_, _ = io.Copy(server, io.TeeReader(client, tally{&p.Passed}))
}

// tally counts writes. A client may use one tunnel for many requests.
type tally struct{ count *atomic.Int64 }

func (t tally) Write(b []byte) (int, error) {
	t.count.Add(1)
	return len(b), nil
}
