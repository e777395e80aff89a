package dataplane

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/dataplane/cache"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// Cache is a cache volume: a read-only view of a folder in a bucket.
type Cache struct {
	// ID is never used for another cache. It is spelled like a volume's name.
	ID   string
	Home objectstore.Config
	// Path is a folder below the home's prefix, or is empty.
	Path   string
	Shares []CacheShare
}

// CacheShare is the space that a cache has on one node. A node has at most one.
type CacheShare struct {
	Backend, Node, Address string
	Size                   int64
}

// CacheBytes counts where a cache's data has come from.
type CacheBytes struct{ FromHome, FromPeers, FromLocal int64 }

// SetCache makes a cache known, or brings it up to date. After a restart its mounts
// wait for this. If its backend fails, the cache works and keeps nothing here.
func (n *Node) SetCache(c Cache) error {
	if err := folder.CheckName(c.ID); err != nil {
		return err
	}
	path := strings.TrimSuffix(c.Path, "/")
	if c.Path != "" && (path == "." || !fs.ValidPath(path)) {
		return fmt.Errorf("%.300q cannot be a cache's path: it must be relative, with no . or .. or // in it", c.Path)
	}
	spec := cache.Spec{Home: c.Home, Path: path}
	var own CacheShare
	for _, share := range c.Shares {
		spec.Peers = append(spec.Peers, cache.Peer{Node: share.Node, Address: share.Address, Size: share.Size})
		if share.Node == n.config.Name {
			own = share
		}
	}
	var noDisk error
	if own.Backend != "" {
		spec.Disk, noDisk = n.cacheDisk(own.Backend, c.ID)
	}
	return errors.Join(noDisk, n.caches.Set(c.ID, spec), n.removeShares(c.ID, own.Backend))
}

func (n *Node) cacheDisk(backend, id string) (cache.Disk, error) {
	b, err := n.backend(backend)
	if err != nil {
		return cache.Disk{}, err
	}
	folder, err := b.folder.MakeCache(id)
	if err != nil {
		return cache.Disk{}, err
	}
	return cache.Disk{Folder: folder, Scheduler: b.sched}, nil
}

func (n *Node) removeShares(id, exceptBackend string) (err error) {
	for _, b := range n.allBackends() {
		if b.Name != exceptBackend {
			err = errors.Join(err, b.folder.RemoveCache(id))
		}
	}
	return err
}

// RemoveCache removes a cache's files. Mounts that are left fail their reads.
func (n *Node) RemoveCache(id string) error {
	if err := folder.CheckName(id); err != nil {
		return err
	}
	n.caches.Remove(id)
	return n.removeShares(id, "")
}

// Caches lists the IDs of the caches that are known or have files here.
func (n *Node) Caches() (ids []string, err error) {
	ids = n.caches.IDs()
	for _, b := range n.allBackends() {
		stored, failure := b.folder.Caches()
		ids, err = append(ids, stored...), errors.Join(err, failure)
	}
	slices.Sort(ids)
	return slices.Compact(ids), err
}

// CacheBytes counts since this process came to know the cache.
func (n *Node) CacheBytes(id string) CacheBytes { return CacheBytes(n.caches.Bytes(id)) }

// MountCache mounts a cache at target, and makes that folder. It may be repeated,
// but not while another call has the same target. The mount outlives the process.
func (n *Node) MountCache(id, target string) error { return n.caches.Mount(id, target) }

// UnmountCache undoes MountCache, even if the mount is dead or has readers waiting.
// It returns the ID of the cache, if the mount was alive.
func (n *Node) UnmountCache(target string) (id string, err error) { return n.caches.Unmount(target) }
