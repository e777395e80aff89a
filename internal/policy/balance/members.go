package balance

import "slices"

// WithServers returns the table for another set of servers. A shard changes
// hands only if its owner has left, or if it goes to one that has joined.
func (t Table) WithServers(servers []string) Table {
	servers = slices.Compact(slices.Sorted(slices.Values(servers)))
	servers = slices.DeleteFunc(servers, func(name string) bool { return name == "" })
	if slices.Equal(servers, t.servers) {
		return t
	}
	next := newTable(servers)
	joined := func(server int) bool {
		_, was := slices.BinarySearch(t.servers, servers[server])
		return !was
	}
	var due []Shard
	for i, pair := range next.pairs {
		switch s := Shard(i); t.Owner(s) {
		case servers[pair[0]]:
		case servers[pair[1]]:
			next.flip(s)
			if joined(pair[0]) {
				due = append(due, s)
			}
		default:
			if joined(pair[1]) && !joined(pair[0]) {
				next.flip(s)
			}
		}
	}
	// A newcomer has the shards whose owner is no longer a candidate, and
	// makes up an even share from those for which it comes first.
	counts := next.counts()
	for _, s := range due {
		if first := next.pairs[s][0]; counts[first] < Shards/len(servers) {
			next.flip(s)
			counts[first]++
		}
	}
	return next
}
