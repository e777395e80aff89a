package access

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

const (
	// An answer is believed for this long, or for as long as the API server is away.
	believeYes = time.Minute
	believeNo  = 250 * time.Millisecond
)

// Caches guards this node's shares of caches. It is safe for concurrent use.
type Caches struct {
	// Client must not read from a cache.
	Client client.Reader

	asking keylock.Locks
	// known is by node.
	known lockedmap.Map[string, answer]
}

type answer struct {
	caches []types.UID
	at     time.Time
}

// Admits reports whether a node has a share of the cache with a UID, or a pod that mounts it.
func (c *Caches) Admits(ctx context.Context, node, cache string) bool {
	if c.asking.Lock(ctx, node) != nil {
		return false
	}
	defer c.asking.Unlock(node)
	known := c.known.Get(node)
	has := func() bool { return slices.Contains(known.caches, types.UID(cache)) }
	if age := time.Since(known.at); age < believeNo || has() && age < believeYes {
		return has()
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	var o api.NodeIdentity
	if client.IgnoreNotFound(c.Client.Get(ctx, client.ObjectKey{Name: node}, &o)) == nil {
		known.caches = o.Status.Caches
	}
	known.at = time.Now()
	c.known.Put(node, known)
	return has()
}
