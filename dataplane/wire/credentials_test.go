package wire

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// of returns the credentials of a node that has no shared certificate.
func (s *testServer) of(t *testing.T, node string) Credentials {
	own, err := Credentials{Shared: s.ca.Issue(PeerName, s.ca, NodeURI(node))}.shared()
	if err != nil {
		t.Fatal(err)
	}
	return Credentials{Own: func() *Identity { return own }}
}

func (s *testServer) expectAnswer(t *testing.T, credentials Credentials, want Code, words string) inbox {
	t.Helper()
	_, replies := s.dial(t, credentials, 1)
	if r := <-replies; r.Code != want || !strings.Contains(string(r.Bytes()), words) {
		t.Fatalf("got %d %q; want %d with %q", r.Code, r.Bytes(), want, words)
	}
	return replies
}

func TestOnlyTheExpectedNodeIsDialled(t *testing.T) {
	s := startServer(t, func(s *testServer) { s.credentials = s.of(t, "store") })
	s.expectAnswer(t, s.of(t, "a").Expecting("other"), Failed, "node store answers at the address of node other")
	if s.hellos.Load() != 0 {
		t.Error("the wrong node was greeted")
	}
	s.expectAnswer(t, s.of(t, "a").Expecting("store"), OK, "db")
}

func TestTheSharedCertificateServesUntilItIsWithdrawn(t *testing.T) {
	t.Parallel()
	s := startServer(t, func(s *testServer) { s.credentials.Own = s.of(t, "store").Own })
	old := Credentials{Shared: s.ca.Issue(PeerName, s.ca)}
	ofOld, ofNew := s.expectAnswer(t, old, OK, "db"), s.expectAnswer(t, s.of(t, "a"), OK, "db")

	oldServer := startServer(t, func(o *testServer) { o.credentials = old })
	upgraded := s.of(t, "a")
	oldServer.expectAnswer(t, upgraded, Failed, "names no node")
	upgraded.Shared = old.Shared
	oldServer.expectAnswer(t, upgraded.Expecting("store"), OK, "db")

	if err := os.Truncate(filepath.Join(s.credentials.Shared, "tls.crt"), 0); err != nil {
		t.Fatal(err)
	}
	s.expectAnswer(t, old, Failed, "")
	if r := <-ofOld; r.Code != Failed || len(ofNew) > 0 {
		t.Errorf("the open connection with the shared certificate got %d, and the other %d replies", r.Code, len(ofNew))
	}
}
