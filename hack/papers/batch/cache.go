package batch

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/blockcache"
)

// blockSize is four times Sluice's, which shortens the simulation. Fewer blocks
// fall less evenly on the peers, so it does not flatter the cache.
const blockSize = 4 * blockcache.BlockSize

// cache is a cooperative cache with a share on every node.
type cache struct {
	peers  []blockcache.Peer
	shares []*blockcache.Share
	places map[string]int
	blocks map[string]*block
}

type block struct {
	primary int
	// arrives is when its latest fetch from home ends.
	arrives time.Time
}

func newCache(nodes []string, share int64) *cache {
	c := &cache{places: map[string]int{}, blocks: map[string]*block{}}
	for i, name := range nodes {
		c.peers = append(c.peers, blockcache.Peer{Name: name, Size: share})
		c.shares = append(c.shares, blockcache.NewShare(share))
		c.places[name] = i
	}
	return c
}

// read returns when a block that a node asks for at some time has been read.
func (c *cache) read(cluster *cluster, at time.Time, node int, name string) time.Time {
	b := c.blocks[name]
	if b == nil {
		b = &block{primary: c.places[blockcache.Primary(name, c.peers)]}
		c.blocks[name] = b
	}
	var rate int64 = diskRate
	if !c.shares[node].Touch(name) {
		if primary := c.shares[b.primary]; !primary.Touch(name) {
			b.arrives = cluster.cross(at, blockSize)
			primary.Admit(name, blockSize, blockcache.AsPrimary)
		}
		if node != b.primary {
			rate = peerRate
			c.shares[node].Admit(name, blockSize, blockcache.AsCopy)
		}
	}
	if b.arrives.After(at) {
		at = b.arrives
	}
	return at.Add(transfer(blockSize, rate))
}
