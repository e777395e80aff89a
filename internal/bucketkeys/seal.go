package bucketkeys

import (
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/json"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
)

// A node's part of the Secret travels as JSON, under HPKE (RFC 9180) with X25519, HKDF-SHA256 and AES-256-GCM.
var (
	kem  = hpke.DHKEM(ecdh.X25519())
	kdf  = hpke.HKDFSHA256()
	aead = hpke.AES256GCM()
	info = []byte("sluice bucket keys 1")
)

// NewSealingKey makes the pair with which a node is sent its keys.
func NewSealingKey() (private, public []byte, err error) {
	key, err := kem.GenerateKey()
	if err != nil {
		return nil, nil, err
	}
	private, err = key.Bytes()
	return private, key.PublicKey().Bytes(), err
}

// Seal encrypts some of the Secret's entries for one node. One that the Secret
// lacks is sent empty, so that the node does not wait for it.
func Seal(secret *corev1.Secret, names []string, public []byte) ([]byte, error) {
	key, err := kem.NewPublicKey(public)
	if err != nil {
		return nil, fmt.Errorf("reading the sealing key: %w", err)
	}
	entries := map[string][]byte{}
	for _, name := range names {
		entries[name] = secret.Data[name]
	}
	text, _ := json.Marshal(entries) // It holds only bytes.
	return hpke.Seal(key, kdf, aead, info, text)
}

// Unseal returns a Secret with only the entries that were sealed.
func Unseal(sealed, private []byte) (*corev1.Secret, error) {
	key, err := kem.NewPrivateKey(private)
	if err != nil {
		return nil, fmt.Errorf("reading the sealing key: %w", err)
	}
	text, err := hpke.Open(key, kdf, aead, info, sealed)
	part := &corev1.Secret{}
	if err != nil || json.Unmarshal(text, &part.Data) != nil {
		return nil, errors.New("the buckets' keys were not sealed for this node")
	}
	return part, nil
}
