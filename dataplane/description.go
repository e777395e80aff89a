package dataplane

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// descriptionName is a file in a replica's folder, on a disk or in a bucket:
//
//	{"format": "sluice-description", "version": 1, "written": TIME, "volume": {...}}
//
// No read or write of the replica depends on it.
const descriptionName = "description.json"

var descriptionStamp = folder.Stamp{Format: "sluice-description", Version: 1}

// Description is what the cluster knew of a volume, as it is kept beside a replica.
type Description struct {
	// Written is when it last changed. In one folder it only rises, even if the clock does not.
	Written time.Time `json:"written"`
	// Volume is the JSON of an api.Description, which this package does not import.
	Volume json.RawMessage `json:"volume"`
}

type storedDescription struct {
	folder.Stamp
	Description
}

func decodeDescription(stored []byte) (*Description, error) {
	d, err := folder.DecodeJSON[storedDescription](stored, descriptionStamp)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", descriptionName, err)
	}
	return &d.Description, nil
}

// nextDescription returns what is to replace a stored description, or nil if that stays.
// One of a later version does, since this release would drop what it does not know.
func nextDescription(stored []byte, volume json.RawMessage) *storedDescription {
	var old storedDescription
	_ = json.Unmarshal(stored, &old) // A damaged one is replaced.
	if old.Stamp == descriptionStamp && bytes.Equal(old.Volume, volume) || old.Format == descriptionStamp.Format && old.Version > descriptionStamp.Version {
		return nil
	}
	written := time.Now().UTC()
	if !written.After(old.Written) {
		written = old.Written.Add(time.Millisecond)
	}
	return &storedDescription{descriptionStamp, Description{Written: written, Volume: volume}}
}

// Describe keeps a volume's description beside its replica. It writes only if that has changed.
func (n *Node) Describe(backend, volume string, description json.RawMessage) error {
	r, err := n.replica(backend, volume)
	if err != nil {
		return err
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	if err := r.backend.folder.Identify(); err != nil {
		return err
	}
	path := filepath.Join(r.backend.Path, ImagePlace{Volume: volume}.Path(), descriptionName)
	stored, _ := os.ReadFile(path) // One that cannot be read is replaced.
	if next := nextDescription(stored, description); next != nil {
		return folder.WriteJSON(path, next)
	}
	return nil
}

// DescribeInBucket is Describe for a bucket, and takes a GET and at most one PUT.
// It must not run beside the removal of the replica.
func DescribeInBucket(ctx context.Context, b Bucket, volume string, description json.RawMessage) error {
	if err := checkName(volume); err != nil {
		return err
	}
	client, key := objectstore.NewClient(b.config()), bucketFolder(volume)+descriptionName
	stored, err := client.Get(ctx, key, objectstore.Range{})
	if err != nil && !errors.Is(err, objectstore.ErrNotFound) {
		return err
	}
	next := nextDescription(stored.Data, description)
	if next == nil {
		return nil
	}
	data, err := json.Marshal(next)
	if err == nil {
		_, err = client.Put(ctx, key, append(data, '\n'), objectstore.Condition{})
	}
	return err
}
