package durable

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

const maxJSON = 1 << 20

// Stamp opens each stored JSON document, and says what it is.
type Stamp struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
}

func (s Stamp) stamp() Stamp { return s }

// Stamped is a document that embeds a Stamp.
type Stamped interface{ stamp() Stamp }

// DecodeJSON refuses another kind of document, and a later version.
func DecodeJSON[Document Stamped](data []byte, want Stamp) (Document, error) {
	var got Stamp
	var document Document
	if err := json.Unmarshal(data, &got); err != nil {
		return document, fmt.Errorf("it is damaged: %w", err)
	}
	if got.Format != want.Format || got.Version < 1 {
		return document, fmt.Errorf("it is not in the format %s", want.Format)
	}
	if got.Version > want.Version {
		return document, fmt.Errorf("it has version %d and this release reads up to %d; upgrade Sluice", got.Version, want.Version)
	}
	err := json.Unmarshal(data, &document)
	return document, err
}

// ReadJSON reads a document. One that is not there is no error.
func ReadJSON[Document Stamped](path string, want Stamp) (document Document, found bool, err error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return document, false, nil
	}
	if err != nil {
		return document, false, err
	}
	data, err := io.ReadAll(io.LimitReader(f, maxJSON))
	if err = errors.Join(err, f.Close()); err == nil {
		document, err = DecodeJSON[Document](data, want)
	}
	if err != nil {
		return document, false, fmt.Errorf("cannot read %s: %w", path, err)
	}
	return document, true, nil
}

// WriteJSON replaces a document, as Replace does.
func WriteJSON(path string, document Stamped) error {
	data, err := json.Marshal(document)
	if err != nil {
		return err
	}
	return Replace(path, append(data, '\n'))
}
