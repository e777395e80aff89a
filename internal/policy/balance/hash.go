// Package balance shares shards of items among servers of unknown power, after
// Cai, Xie and Zhu: "Performance Evaluation of A Load Self-Balancing Method for
// Heterogeneous Metadata Server Cluster". The paper calls a shard a bucket.
// The package does no I/O and reads no clock.
//
// Each shard has two candidates, and a Table says which of them owns it. Each
// server keeps a Meter and publishes its Report once an interval. A delegate
// then works out the next Table from the stored one and the reports, and from
// nothing else, so any server can take over from it at any time.
package balance

import (
	"hash/fnv"
	"math"
)

// Shards is the number of shards.
const Shards = 1024

// A Shard is a number below Shards.
type Shard int

// ShardOf returns the shard of the item with this key.
func ShardOf(key string) Shard { return Shard(hash(key) % Shards) }

// candidates returns the indices of the two servers that score highest for s,
// which are the same only if there is just one. A server's score does not depend
// on the others, so one that joins or leaves changes only the pairs that it is in.
func candidates(s Shard, servers []uint64) (pair [2]int) {
	var best [2]uint64
	salt := mix(uint64(s) + 1)
	for i, server := range servers {
		switch score := mix(server ^ salt); {
		case i == 0:
			best[0] = score
		case score > best[0]:
			pair, best = [2]int{i, pair[0]}, [2]uint64{score, best[0]}
		case score >= best[1]:
			pair[1], best[1] = i, score
		}
	}
	return pair
}

// Score is a server's claim to an item when the servers' weights are known. The
// highest claim falls to each server in proportion to its weight, and no claim
// depends on the other servers.
func Score(key, server string, weight float64) float64 {
	uniform := (float64(mix(hash(server)^hash(key))>>12) + 0.5) / (1 << 52)
	return -weight / math.Log(uniform)
}

// hash must never change: servers of two versions have to agree on it.
func hash(s string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(s))
	return mix(h.Sum64())
}

// mix is the finaliser of SplitMix64. FNV alone leaves names that differ in one digit correlated.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
