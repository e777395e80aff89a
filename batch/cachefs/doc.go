// Package cachefs is a read-only filesystem over a folder in a distant bucket, whose
// blocks the nodes keep for each other. It touches only its mounts and what the data
// plane lends it, and imports no Kubernetes package.
//
// An item is a folder's listing, or a block of one version of a file. It is looked
// for in memory, on this node's disk, and at its primary, which alone asks home.
// A block's key holds its file's ETag, and a mount keeps to the first version of a
// file that it has seen. So no reader gets a mix, whatever any node has kept.
//
// On disk an item is a file named by its key. Numbers are little-endian:
//
//	offset  size
//	0       4     "SLCB"
//	4       4     version, 1
//	8       4     the length of the data
//	12      4     CRC-32C of the key and the data
//	16            the data, a listing's as JSON, and zeros up to a multiple of 4 KiB
//
// Nothing is synced. A file that is torn, or of another version, is fetched again.
//
// Peers speak HTTP/1.1 inside the agents' TLS, with the item in the query:
//
//	GET /CACHE/item    200 and the data; 202 ask again; 403 denied at home; 412 changed at home
//	POST /CACHE/stale  the item's file has changed at home
//	GET /CACHE/ping    200 if the cache is known
//
// The keeper holds three descriptors for each mount: /dev/fuse, the requests that
// have no answer yet (channel.go) and the table of its files (nodes.go). The next
// process goes on from those. Their layouts have the version in mountPrefix.
package cachefs
