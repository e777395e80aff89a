package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"slices"
	"strings"
	"testing"
	"time"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newKey(curve elliptic.Curve) []byte {
	return must(x509.MarshalPKIXPublicKey(must(ecdsa.GenerateKey(curve, rand.Reader)).Public()))
}

// accepts is the check that every release makes.
func accepts(now time.Time, trust, certificate []byte) bool {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(trust)
	_, err := Parse(certificate).Verify(x509.VerifyOptions{Roots: roots, DNSName: "agent.sluice", CurrentTime: now})
	return err == nil
}

type cluster struct {
	authority, shared Pair
	trust, node       []byte
}

func (c *cluster) issuer() Issuer { return must(NewIssuer(c.authority, c.trust)) }

// renew fails the test unless agents that have seen the step and agents that have
// not accept each other. It reports whether there was a step.
func (c *cluster) renew(t *testing.T, now time.Time) bool {
	t.Helper()
	old := *c
	c.authority = must(RenewAuthority(now, c.authority))
	c.trust = must(RenewTrust(now, c.authority, c.trust))
	c.shared = must(c.issuer().RenewShared(now, c.shared))
	if c.node == nil || c.issuer().Due(now, Parse(c.node)) {
		c.node = must(c.issuer().IssueNode(now, "a", newKey(elliptic.P256())))
	}
	if old.node == nil {
		old = *c
	}
	for _, trust := range [][]byte{old.trust, c.trust} {
		for i, certificate := range [][]byte{old.node, old.shared.Cert, c.node, c.shared.Cert} {
			if !accepts(now, trust, certificate) {
				t.Fatalf("on %v, certificate %d is refused", now, i)
			}
		}
	}
	return !bytes.Equal(old.node, c.node) || !bytes.Equal(old.trust, c.trust)
}

func TestAgentsAcceptEachOtherForFifteenYears(t *testing.T) {
	var c cluster
	authorities := map[string]bool{}
	for now := start; now.Before(start.AddDate(15, 0, 0)); now = now.AddDate(0, 0, 20) {
		// The controller looks far more often than that, which matters only during a change of authority.
		for day := 0; c.renew(t, now.AddDate(0, 0, day)); day++ {
		}
		authorities[string(c.authority.Cert)] = true
	}
	if len(authorities) != 3 || !bytes.Equal(c.trust, c.authority.Cert) {
		t.Errorf("there were %d authorities, and the trust is\n%s", len(authorities), c.trust)
	}
}

func TestLostAuthorityIsReplacedInStepsADayApart(t *testing.T) {
	var c cluster
	c.renew(t, start)
	c.authority = Pair{}
	var steps []int
	for hour := range 100 {
		if c.renew(t, start.Add(time.Duration(hour+1)*time.Hour)) {
			steps = append(steps, hour)
		}
	}
	if !slices.Equal(steps, []int{0, 24, 48}) || !bytes.Equal(c.trust, c.authority.Cert) {
		t.Errorf("the credentials changed at hours %v", steps)
	}
}

func TestCertificatesThatDoNotWorkAreReplacedAtOnce(t *testing.T) {
	var c, other cluster
	c.renew(t, start)
	other.renew(t, start)
	for name, test := range map[string]struct {
		old Pair
		now time.Time
	}{
		"expired":     {c.shared, start.AddDate(2, 0, 0)},
		"wrong key":   {Pair{c.shared.Cert, c.authority.Key}, start},
		"not trusted": {other.shared, start},
		"garbage":     {Pair{[]byte("x"), []byte("y")}, start},
	} {
		if next := must(c.issuer().RenewShared(test.now, test.old)); bytes.Equal(next.Cert, test.old.Cert) || !accepts(test.now, c.trust, next.Cert) {
			t.Errorf("%s: it is not replaced by one that works", name)
		}
	}
	if _, err := NewIssuer(other.authority, c.trust); err == nil {
		t.Error("an authority that nobody trusts may sign")
	}
}

func TestACertificateIsForOneNodeAndOneKey(t *testing.T) {
	var c cluster
	c.renew(t, start)
	node, key := strings.Repeat("long.", 50)+"one", newKey(elliptic.P256())
	issued := Parse(must(c.issuer().IssueNode(start, node, key)))
	if !Certifies(issued, node, key) || Certifies(issued, "a", key) || Certifies(issued, node, newKey(elliptic.P256())) {
		t.Errorf("it has %v", issued.URIs)
	}
	for _, bad := range [][]byte{nil, []byte("x"), newKey(elliptic.P224())} {
		if _, err := c.issuer().IssueNode(start, node, bad); err == nil {
			t.Errorf("the key %q was certified", bad)
		}
	}
}
