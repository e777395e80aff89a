// Package testcerts makes certificates for tests.
package testcerts

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// CA is an authority that lives for one test.
type CA struct {
	t    testing.TB
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

// NewCA makes an authority.
func NewCA(t testing.TB) *CA {
	ca := &CA{t: t}
	ca.cert, ca.key = ca.sign(&x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	return ca
}

// Issue returns a new folder with tls.crt and tls.key for a DNS name, and the ca.crt of trusted.
// The certificate also has any URIs.
func (ca *CA) Issue(name string, trusted *CA, uris ...*url.URL) string {
	cert, key := ca.sign(&x509.Certificate{
		DNSNames: []string{name}, URIs: uris, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	})
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	ca.check(err)
	folder := ca.t.TempDir()
	for file, block := range map[string]*pem.Block{
		"ca.crt":  {Type: "CERTIFICATE", Bytes: trusted.cert.Raw},
		"tls.crt": {Type: "CERTIFICATE", Bytes: cert.Raw},
		"tls.key": {Type: "PRIVATE KEY", Bytes: keyBytes},
	} {
		ca.check(os.WriteFile(filepath.Join(folder, file), pem.EncodeToMemory(block), 0o600))
	}
	return folder
}

func (ca *CA) sign(template *x509.Certificate) (*x509.Certificate, ed25519.PrivateKey) {
	public, key, err := ed25519.GenerateKey(nil)
	ca.check(err)
	template.Subject.CommonName = rand.Text()
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	parent, signer := ca.cert, ca.key
	if parent == nil {
		parent, signer = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, public, signer)
	ca.check(err)
	cert, err := x509.ParseCertificate(der)
	ca.check(err)
	return cert, key
}

func (ca *CA) check(err error) {
	if err != nil {
		ca.t.Fatal(err)
	}
}
