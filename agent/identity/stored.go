package identity

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/durable"
)

// stored is the agent's file, in JSON. Only root may read it.
type stored struct {
	durable.Stamp
	Node string `json:"node"`
	keys
	// Certificate and Authorities are in PEM.
	Certificate string `json:"certificate"`
	Authorities string `json:"authorities"`
}

var stamp = durable.Stamp{Format: "sluice-identity", Version: 1}

// keys are made, and replaced, together.
type keys struct {
	// Key is the certificate's, in PEM.
	Key string `json:"key"`
	// SealingKey opens the keys of buckets. Those are never stored.
	SealingKey []byte `json:"sealingKey"`
	// Public is what the controller is told.
	Public api.NodeIdentitySpec `json:"public"`
}

func newKeys() (*keys, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	private, privateErr := x509.MarshalPKCS8PrivateKey(key)
	public, publicErr := x509.MarshalPKIXPublicKey(key.Public())
	opening, sealing, err := bucketkeys.NewSealingKey()
	return &keys{
		Key:        string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})),
		SealingKey: opening,
		Public:     api.NodeIdentitySpec{PublicKey: public, SealingKey: sealing},
	}, errors.Join(privateErr, publicErr, err)
}

// offeredIn is false of keys that are nil, and of an object that is.
func (k *keys) offeredIn(o *api.NodeIdentity) bool {
	return k != nil && o != nil && bytes.Equal(k.Public.PublicKey, o.Spec.PublicKey) && bytes.Equal(k.Public.SealingKey, o.Spec.SealingKey)
}

// parse fails unless the certificate is for the key.
func (s stored) parse() (*wire.Identity, error) {
	pair, err := tls.X509KeyPair([]byte(s.Certificate), []byte(s.Key))
	if err != nil {
		return nil, err
	}
	return &wire.Identity{Certificate: pair, Authorities: []byte(s.Authorities)}, nil
}
