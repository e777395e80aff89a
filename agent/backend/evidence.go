package backend

import (
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// evidence is what a node can tell of a backend's disk, when the folder is not the one on record.
type evidence struct {
	// was is the mount that last held the folder, or nil if that is not known.
	was *api.Mount
	// there is the mount that now holds was.Point, and holder the one that holds the folder.
	there, holder mount
	// attached is set if the filesystem that was there is still among the node's disks.
	attached bool
	// remembered is set if the agent's state folder lists the backend. A reinstall takes that along.
	remembered bool
}

// placeholders are the kinds of filesystem that are never a disk's successor.
var placeholders = []string{"autofs", "overlay", "ramfs", "tmpfs"}

// sameFilesystem does not go by FSID alone. That of xfs is its device's number, which a
// new disk may inherit and a reboot may change.
func (e evidence) sameFilesystem() bool {
	return e.was != nil && e.was.Point == e.there.Point && e.was.Root == e.there.Root && e.was.Born == e.there.Born &&
		(e.was.FSID == e.there.FSID || e.was.UUID != "" && e.was.UUID == e.there.UUID)
}

// covered reports whether another filesystem hides the folder that was there.
func (e evidence) covered() bool { return e.sameFilesystem() && e.holder != e.there }

// doubt says why a folder that is empty may only be waiting for its disk. It is
// empty if the disk has been replaced, or wiped with the rest of the node.
func (e evidence) doubt() string {
	switch {
	case e.was == nil:
		return "nothing is on record of the disk that held it"
	case e.there.Point != e.was.Point || e.there.Root != e.was.Root:
		return "the disk that held it is not mounted at " + e.was.Point
	case e.covered():
		return "it is hidden by what has been mounted at " + e.holder.Point
	case e.sameFilesystem() && e.remembered:
		return "it has been emptied, though neither its disk nor its node is new"
	case e.sameFilesystem():
		return ""
	case e.there.stacked:
		return "its disk may be hidden by what has been mounted at " + e.there.Point
	case e.attached && e.was.UUID != e.there.UUID:
		return "its disk, UUID " + e.was.UUID + ", is still in the node, and another is mounted at " + e.there.Point
	case e.holder.Type != e.was.Type && slices.Contains(placeholders, e.holder.Type):
		return "it is on a filesystem of the type " + e.holder.Type + ", which is no disk"
	}
	return ""
}
