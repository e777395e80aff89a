package dataplane

import "github.com/sluice-storage/sluice/dataplane/folder"

// Stamp opens each stored JSON document, and says what it is.
type Stamp = folder.Stamp

// ReadJSON reads a document that embeds a Stamp, and refuses a later version. One that is not there is no error.
func ReadJSON[Document folder.Stamped](path string, want Stamp) (document Document, found bool, err error) {
	return folder.ReadJSON[Document](path, want)
}

// WriteJSON replaces a document durably, whole or not at all.
func WriteJSON(path string, document folder.Stamped) error { return folder.WriteJSON(path, document) }
