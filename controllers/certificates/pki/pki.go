// Package pki makes and renews the certificates with which agents know each other.
//
// Agents see a change at different times, so a new authority comes in by three
// steps, each Overlap after the one before: it is trusted, it signs, and the
// old one is no longer trusted.
package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"slices"
	"time"

	"k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"
)

const (
	// AgentName is the DNS name in the agents' certificate.
	AgentName = "agent.sluice"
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

// Credentials are what an agent mounts.
type Credentials struct {
	Pair
	// Trust is the certificates of the trusted authorities, in PEM.
	Trust []byte
}

// Expiry is when the certificate ends.
func (p Pair) Expiry() (time.Time, error) {
	parsed, err := tls.X509KeyPair(p.Cert, p.Key)
	if err != nil {
		return time.Time{}, err
	}
	return parsed.Leaf.NotAfter, nil
}

// RenewAuthority returns old, or a new authority if old is unreadable or has
// had two thirds of its life.
func RenewAuthority(now time.Time, old Pair) (Pair, error) {
	if parsed, err := tls.X509KeyPair(old.Cert, old.Key); err == nil && parsed.Leaf.IsCA && !ageing(now, parsed.Leaf) {
		return old, nil
	}
	return issue(&x509.Certificate{
		Subject:               pkix.Name{CommonName: fmt.Sprintf("sluice-ca@%d", now.Unix())},
		NotBefore:             now.Add(-backdate),
		NotAfter:              now.Add(authorityLife),
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		MaxPathLenZero:        true,
		BasicConstraintsValid: true,
	}, nil)
}

// RenewAgent takes the agents' credentials at most one step towards a fresh
// certificate from authority, with no other authority trusted. Credentials that
// do not work are replaced at once.
func RenewAgent(now time.Time, authority Pair, old Credentials) (Credentials, error) {
	signer, err := tls.X509KeyPair(authority.Cert, authority.Key)
	if err != nil {
		return Credentials{}, fmt.Errorf("reading the authority: %w", err)
	}
	leaf, trusted := verify(now, old)
	next := old
	switch {
	case leaf == nil:
		next.Trust = authority.Cert
		next.Pair, err = issueAgent(now, &signer)
	case !slices.ContainsFunc(trusted, signer.Leaf.Equal):
		next.Trust, err = cert.EncodeCertificates(append(trusted, signer.Leaf)...)
	case leaf.CheckSignatureFrom(signer.Leaf) != nil:
		if settled(now, signer.Leaf) {
			next.Pair, err = issueAgent(now, &signer)
		}
	case ageing(now, leaf):
		next.Pair, err = issueAgent(now, &signer)
	case len(trusted) > 1 && settled(now, leaf):
		next.Trust = authority.Cert
	}
	return next, err
}

// verify returns the parsed credentials, or nil if an agent would refuse them.
func verify(now time.Time, c Credentials) (leaf *x509.Certificate, trusted []*x509.Certificate) {
	parsed, err := tls.X509KeyPair(c.Cert, c.Key)
	if err != nil {
		return nil, nil
	}
	if trusted, err = cert.ParseCertsPEM(c.Trust); err != nil {
		return nil, nil
	}
	roots := x509.NewCertPool()
	for _, authority := range trusted {
		roots.AddCert(authority)
	}
	if _, err := parsed.Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: AgentName, CurrentTime: now}); err != nil {
		return nil, nil
	}
	return parsed.Leaf, trusted
}

func ageing(now time.Time, c *x509.Certificate) bool {
	return c.NotAfter.Sub(now) < c.NotAfter.Sub(c.NotBefore)/3
}

func settled(now time.Time, c *x509.Certificate) bool {
	return now.Sub(c.NotBefore) >= backdate+Overlap
}

func issueAgent(now time.Time, signer *tls.Certificate) (Pair, error) {
	return issue(&x509.Certificate{
		Subject:     pkix.Name{CommonName: AgentName},
		DNSNames:    []string{AgentName},
		NotBefore:   now.Add(-backdate),
		NotAfter:    now.Add(agentLife),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, signer)
}

// issue makes a key and its certificate, which signs itself if signer is nil.
func issue(template *x509.Certificate, signer *tls.Certificate) (Pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Pair{}, fmt.Errorf("making a key: %w", err)
	}
	if signer == nil {
		signer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, &key.PublicKey, signer.PrivateKey)
	if err != nil {
		return Pair{}, fmt.Errorf("signing a certificate for %s: %w", template.Subject.CommonName, err)
	}
	var pair Pair
	if pair.Cert, err = cert.EncodeCertificates(&x509.Certificate{Raw: der}); err != nil {
		return Pair{}, err
	}
	pair.Key, err = keyutil.MarshalPrivateKeyToPEM(key)
	return pair, err
}
