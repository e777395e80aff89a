package images

import (
	"bytes"
	"encoding/json"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/internal/durable"
)

// DescriptionName is a file in a replica's folder, on a disk or in a bucket:
//
//	{"format": "sluice-description", "version": 1, "written": TIME, "volume": {...}}
//
// No read or write of the replica depends on it.
const DescriptionName = "description.json"

var descriptionStamp = durable.Stamp{Format: "sluice-description", Version: 1}

// Description is what the cluster knew of a volume, as it is kept beside a replica.
type Description struct {
	// Written is when it last changed. In one folder it only rises, even if the clock does not.
	Written time.Time `json:"written"`
	// Volume is the JSON of an api.Description, which this package does not import.
	Volume json.RawMessage `json:"volume"`
}

type storedDescription struct {
	durable.Stamp
	Description
}

// DecodeDescription refuses one of a later version.
func DecodeDescription(stored []byte) (*Description, error) {
	d, err := durable.DecodeJSON[storedDescription](stored, descriptionStamp)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", DescriptionName, err)
	}
	return &d.Description, nil
}

// NextDescription returns what is to replace a stored description, or nil if that stays.
// One of a later version does, since this release would drop what it does not know.
func NextDescription(stored []byte, volume json.RawMessage) ([]byte, error) {
	var old storedDescription
	_ = json.Unmarshal(stored, &old) // A damaged one is replaced.
	if old.Stamp == descriptionStamp && bytes.Equal(old.Volume, volume) || old.Format == descriptionStamp.Format && old.Version > descriptionStamp.Version {
		return nil, nil
	}
	written := time.Now().UTC()
	if !written.After(old.Written) {
		written = old.Written.Add(time.Millisecond)
	}
	next, err := json.Marshal(storedDescription{descriptionStamp, Description{Written: written, Volume: volume}})
	if err != nil {
		return nil, err
	}
	return append(next, '\n'), nil
}
