// Package extract carries one file of a scratch volume to a home server.
//
//	pod, in the tenant's namespace ──ticket, file──► its node's agent ──► S3
//
// The pod reads the file with no rights but those of any pod there, so no path or
// link can lead it to another's data. The agent has the home's keys and never
// opens a tenant's file. The controller joins the two with a Ticket.
package extract

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"
)

// Ticket lets one Job's pod write one object. Tenants can read it.
//
// Its text is "sluice1.", the fields as JSON, a dot, and the HMAC-SHA256 of all
// before that dot. Both parts are in unpadded URL base64.
type Ticket struct {
	// ID is stored with the object.
	ID ID `json:"id"`
	// Namespace and Job say whose pod may use it.
	Namespace string `json:"namespace"`
	Job       string `json:"job"`
	// Boot is the boot ID that the node had when the volume was made. Jobs need not
	// sync, so after a restart the file may be cut short.
	Boot string `json:"boot"`
	// File is relative to the volume.
	File string `json:"file"`
	// Home names a HomeServer, and Path is below its prefix.
	Home string `json:"home"`
	Path string `json:"path"`
	// Largest is in bytes. A sparse file can be far larger than its volume.
	Largest int64 `json:"largest"`
	// Expires is when an upload must have begun.
	Expires time.Time `json:"expires"`
}

// ID is EXTRACTION@VERSION. All attempts at sending the same data have the same one.
// Without a version it is of version 0.
type ID string

// NewID names the data that an extraction sends. Later data has a higher version.
func NewID(extraction string, version uint64) ID {
	return ID(extraction + "@" + strconv.FormatUint(version, 10))
}

func (id ID) split() (extraction string, version uint64) {
	extraction, digits, _ := strings.Cut(string(id), "@")
	version, _ = strconv.ParseUint(digits, 10, 64) // It is 0 if there is none.
	return extraction, version
}

// covers reports whether an object that has id must not be replaced by other's data.
// An attempt on a node that was given up can outlast the one that follows it.
func (id ID) covers(other ID) bool {
	extraction, version := id.split()
	otherExtraction, otherVersion := other.split()
	return extraction == otherExtraction && version >= otherVersion
}

const ticketMagic = "sluice1."

var (
	ticketEncoding = base64.RawURLEncoding
	errNoTicket    = errors.New("this is not a ticket of this version of Sluice")
)

// Sign returns the ticket's text. The secret is the home's secret access key, so
// to change that ends all tickets.
func (t Ticket) Sign(secret string) (string, error) {
	fields, err := json.Marshal(t)
	return sealed(ticketMagic+ticketEncoding.EncodeToString(fields), secret), err
}

func sealed(body, secret string) string {
	mac := hmac.New(sha256.New, []byte("sluice extraction ticket\x00"+secret))
	_, _ = mac.Write([]byte(body)) // It never fails.
	return body + "." + ticketEncoding.EncodeToString(mac.Sum(nil))
}

// ReadTicket does not check the signature.
func ReadTicket(text string) (t Ticket, err error) {
	rest, known := strings.CutPrefix(text, ticketMagic)
	encoded, _, _ := strings.Cut(rest, ".")
	fields, err := ticketEncoding.DecodeString(encoded)
	if !known || err != nil || json.Unmarshal(fields, &t) != nil {
		return Ticket{}, errNoTicket
	}
	return t, nil
}

func signedWith(text, secret string) bool {
	dot := strings.LastIndexByte(text, '.')
	return dot > 0 && secret != "" && hmac.Equal([]byte(text), []byte(sealed(text[:dot], secret)))
}
