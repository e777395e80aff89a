package wire

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	protocol = "sluice/1"
	// PeerName is the DNS name in every agent's certificate. It is all that release 0.1 looks for.
	PeerName = "agent.sluice"

	nodeURIPrefix = "sluice://node/"
	// checkShared is how soon a peer that has the shared certificate is dropped once that is withdrawn.
	checkShared = 2 * time.Second
)

// NodeURI is how a certificate names its node.
func NodeURI(node string) *url.URL { return &url.URL{Scheme: "sluice", Host: "node", Path: "/" + node} }

// NodeOf is empty for the shared certificate.
func NodeOf(c *x509.Certificate) string {
	for _, uri := range c.URIs {
		if node, ok := strings.CutPrefix(uri.String(), nodeURIPrefix); ok {
			return node
		}
	}
	return ""
}

// PeerOf is the NodeOf the other end of a Protocol's connection.
func PeerOf(conn net.Conn) string {
	return NodeOf(conn.(*tls.Conn).ConnectionState().PeerCertificates[0])
}

// An Identity is a certificate with its key, and whom its owner trusts.
type Identity struct {
	Certificate tls.Certificate
	// Authorities is in PEM.
	Authorities []byte
}

// Credentials say who this node is, and whom it accepts. They are consulted for each
// connection, so a renewal needs no restart.
type Credentials struct {
	// Own, if set, returns the node's own identity, or nil while it has none.
	Own func() *Identity
	// Shared is a folder that may hold ca.crt, tls.crt and tls.key, for a certificate that names no node.
	// Agents of release 0.1 have no other. For as long as it is there, a peer with such a certificate
	// passes for any node, and this node shows it if it has none of its own.
	Shared string

	// peer is the node that must answer, if that is known.
	peer string
	// admit is nil if every peer may reach every replica.
	admit Admit
}

// Admit returns nil if a node may have what its hello asks for, and otherwise the refusal. ctx
// ends with the connection. cut ends the connection, does not block, and may be called at any time.
type Admit func(ctx context.Context, node string, hello Hello, cut func()) *Error

// Admitting returns credentials with which a server asks admit about each peer whose certificate names a node.
func (c Credentials) Admitting(admit Admit) Credentials {
	c.admit = admit
	return c
}

// Expecting returns credentials with which only one node is dialled, whoever has its address.
func (c Credentials) Expecting(node string) Credentials {
	c.peer = node
	return c
}

// Check says why no connection can be made.
func (c Credentials) Check() error {
	_, err := c.speaking(protocol)
	return err
}

// DialProtocol connects to a Protocol of the node at an address.
func (c Credentials) DialProtocol(ctx context.Context, address, name string) (net.Conn, error) {
	config, err := c.speaking(name)
	if err != nil {
		return nil, err
	}
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: handshakeTimeout}, Config: config}
	return dialer.DialContext(ctx, "tcp", address)
}

// shared returns nil if the folder's certificate is absent or empty.
func (c Credentials) shared() (*Identity, error) {
	folder := c.Shared
	if folder == "" {
		return nil, nil
	}
	// The kubelet swaps a Secret's files through this link. Following it once
	// keeps a key from being paired with the next certificate.
	if current, err := filepath.EvalSymlinks(filepath.Join(folder, "..data")); err == nil {
		folder = current
	}
	certificate, err := os.ReadFile(filepath.Join(folder, "tls.crt"))
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(certificate) == 0 {
		return nil, nil
	}
	key, keyErr := os.ReadFile(filepath.Join(folder, "tls.key"))
	authorities, trustErr := os.ReadFile(filepath.Join(folder, "ca.crt"))
	shared := &Identity{Authorities: authorities}
	if err = errors.Join(err, keyErr, trustErr); err == nil {
		shared.Certificate, err = tls.X509KeyPair(certificate, key)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot load the shared certificate: %w", err)
	}
	return shared, nil
}

// whenSharedEnds calls end once the shared certificate has been withdrawn, unless ctx ends first.
func (c Credentials) whenSharedEnds(ctx context.Context, end func()) {
	for tick := time.Tick(checkShared); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		if shared, err := c.shared(); shared == nil && err == nil {
			end()
			return
		}
	}
}

// speaking returns settings that serve for either end.
func (c Credentials) speaking(protocols ...string) (*tls.Config, error) {
	shared, err := c.shared()
	shown := shared
	if c.Own != nil {
		if own := c.Own(); own != nil {
			shown = own
		}
	}
	if shown == nil {
		return nil, errors.Join(errors.New("this node has no certificate yet; check that Sluice's controller runs"), err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(shown.Authorities) {
		return nil, errors.New("this node trusts no certificate authority")
	}
	if shared != nil {
		authorities.AppendCertsFromPEM(shared.Authorities)
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		NextProtos:                  protocols,
		Certificates:                []tls.Certificate{shown.Certificate},
		ServerName:                  PeerName,
		RootCAs:                     authorities,
		ClientCAs:                   authorities,
		ClientAuth:                  tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if !slices.Contains(protocols, state.NegotiatedProtocol) {
				return fmt.Errorf("the peer does not speak %s", protocols[0])
			}
			switch node := NodeOf(state.PeerCertificates[0]); {
			case node == "" && shared == nil:
				return errors.New("the peer's certificate names no node, and the shared one is no longer accepted")
			case node != "" && c.peer != "" && node != c.peer:
				return fmt.Errorf("node %s answers at the address of node %s", node, c.peer)
			}
			return state.PeerCertificates[0].VerifyHostname(PeerName)
		},
	}, nil
}
