// Package pki makes and renews the certificates with which agents know each other.
//
// Agents see a change at different times, so a new authority comes in by three steps, each Overlap
// after the one before: it is trusted, every certificate is renewed by it, and the old one is no longer trusted.
package pki

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

const (
	// Overlap is how long every agent is given to see one step.
	Overlap = 24 * time.Hour

	agentLife     = 365 * 24 * time.Hour
	authorityLife = 10 * agentLife
	// backdate allows for nodes whose clocks are behind.
	backdate = 24 * time.Hour
)

// Pair is a certificate and its key, in PEM.
type Pair struct {
	Cert, Key []byte
}

// Parse returns nil for what is no certificate in PEM.
func Parse(text []byte) *x509.Certificate {
	if parsed, err := cert.ParseCertsPEM(text); err == nil {
		return parsed[0]
	}
	return nil
}

// RenewAuthority returns old, or a new authority if old is unreadable or has
// had two thirds of its life.
func RenewAuthority(now time.Time, old Pair) (Pair, error) {
	if parsed, err := tls.X509KeyPair(old.Cert, old.Key); err == nil && parsed.Leaf.IsCA && !ageing(now, parsed.Leaf) {
		return old, nil
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: fmt.Sprintf("sluice-ca@%d", now.Unix())},
		NotBefore:             now.Add(-backdate),
		NotAfter:              now.Add(authorityLife),
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		MaxPathLenZero:        true,
		BasicConstraintsValid: true,
	}
	return newPair(func(key *ecdsa.PrivateKey) ([]byte, error) {
		return sign(template, key.Public(), tls.Certificate{Leaf: template, PrivateKey: key})
	})
}

// RenewTrust returns the authorities that are to be trusted, in PEM: the present one, and for a while those before it.
func RenewTrust(now time.Time, authority Pair, old []byte) ([]byte, error) {
	present := Parse(authority.Cert)
	trusted, _ := cert.ParseCertsPEM(old) // What is unreadable is not trusted.
	switch {
	case present == nil:
		return nil, errors.New("the authority has no certificate")
	case !slices.ContainsFunc(trusted, present.Equal):
		return cert.EncodeCertificates(append(trusted, present)...)
	case age(now, present) >= 2*Overlap:
		return authority.Cert, nil
	}
	return old, nil
}

// An Issuer signs the agents' certificates.
type Issuer struct {
	signer  tls.Certificate
	trusted *x509.CertPool
}

// NewIssuer fails unless the authority is among those that are trusted.
func NewIssuer(authority Pair, trust []byte) (Issuer, error) {
	signer, err := tls.X509KeyPair(authority.Cert, authority.Key)
	if err != nil {
		return Issuer{}, fmt.Errorf("reading the authority: %w", err)
	}
	if trusted, _ := cert.ParseCertsPEM(trust); !slices.ContainsFunc(trusted, signer.Leaf.Equal) {
		return Issuer{}, errors.New("the authority is not trusted yet")
	}
	i := Issuer{signer, x509.NewCertPool()}
	i.trusted.AppendCertsFromPEM(trust)
	return i, nil
}

// Due reports whether an agent's certificate is to be replaced.
func (i Issuer) Due(now time.Time, c *x509.Certificate) bool {
	_, err := c.Verify(x509.VerifyOptions{Roots: i.trusted, DNSName: wire.PeerName, CurrentTime: now})
	return err != nil || ageing(now, c) || c.CheckSignatureFrom(i.signer.Leaf) != nil && age(now, i.signer.Leaf) >= Overlap
}

// Certifies reports whether a certificate, which may be nil, is for a node and a key in PKIX form.
func Certifies(c *x509.Certificate, node string, publicKey []byte) bool {
	return c != nil && wire.NodeOf(c) == node && bytes.Equal(c.RawSubjectPublicKeyInfo, publicKey)
}

// IssueNode returns a certificate in PEM, for a node and a key in PKIX form.
func (i Issuer) IssueNode(now time.Time, node string, publicKey []byte) ([]byte, error) {
	parsed, _ := x509.ParsePKIXPublicKey(publicKey) // It is nil after an error.
	if key, ok := parsed.(*ecdsa.PublicKey); !ok || key.Curve != elliptic.P256() {
		return nil, errors.New("the key is not one for ECDSA on P-256, in PKIX form")
	}
	template := agentTemplate(now)
	template.URIs = []*url.URL{wire.NodeURI(node)}
	return sign(template, parsed, i.signer)
}

// RenewShared returns old, or a new certificate that names no node if old is unreadable or due.
func (i Issuer) RenewShared(now time.Time, old Pair) (Pair, error) {
	if parsed, err := tls.X509KeyPair(old.Cert, old.Key); err == nil && !i.Due(now, parsed.Leaf) {
		return old, nil
	}
	return newPair(func(key *ecdsa.PrivateKey) ([]byte, error) { return sign(agentTemplate(now), key.Public(), i.signer) })
}

func ageing(now time.Time, c *x509.Certificate) bool {
	return c.NotAfter.Sub(now) < c.NotAfter.Sub(c.NotBefore)/3
}

func age(now time.Time, c *x509.Certificate) time.Duration { return now.Sub(c.NotBefore) - backdate }

func agentTemplate(now time.Time) *x509.Certificate {
	return &x509.Certificate{
		Subject:     pkix.Name{CommonName: wire.PeerName},
		DNSNames:    []string{wire.PeerName},
		NotBefore:   now.Add(-backdate),
		NotAfter:    now.Add(agentLife),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
}

func sign(template *x509.Certificate, key crypto.PublicKey, signer tls.Certificate) ([]byte, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, key, signer.PrivateKey)
	if err != nil {
		return nil, fmt.Errorf("signing a certificate for %s: %w", template.Subject.CommonName, err)
	}
	return cert.EncodeCertificates(&x509.Certificate{Raw: der})
}

func newPair(certify func(*ecdsa.PrivateKey) ([]byte, error)) (pair Pair, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Pair{}, fmt.Errorf("making a key: %w", err)
	}
	if pair.Cert, err = certify(key); err == nil {
		pair.Key, err = keyutil.MarshalPrivateKeyToPEM(key)
	}
	return pair, err
}
