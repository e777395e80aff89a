// Package liveness is the one failure detector for nodes and their agents. It reads
// Leases and Nodes, and writes nothing.
//
// A Lease is silent for as long as the API server is seen to give the same renewal,
// by the observer's own clock. So neither a node's clock nor an outage of the API
// server makes a Lease seem silent. Only expiredAfter, and a first look at whether an
// agent is present, go by the node's clock. An agent asks a Detector about single nodes. The
// controller has a Monitor, which follows them all and asks a Detector about the suspects.
//
// Verdicts decide when to act. The epoch keeps the data safe if one is wrong.
package liveness

import "time"

// What follows from a silence, by its length.
const (
	// DeadAfter is for both the agent's Lease and the kubelet's, which is renewed every
	// 10 s. The node's volumes may then be taken over.
	DeadAfter = 12 * time.Second
	// AbsentAfter is for the agent's alone, and outlasts its restart. The node's backends,
	// and the volumes of its pods, are then no longer Ready.
	AbsentAfter = 20 * time.Second
	// goneFactor times that, with the Node not Ready, frees the floors of its readers.
	goneFactor = 3
	// expiredAfter is the age, by its node's clock, at which a Lease needs no watching.
	expiredAfter = 40 * time.Second
)

const (
	// Poll is the longest that a caller who waits for a death may leave between looks.
	Poll = 3 * time.Second
	// longestGap between those starts the count again. The API server may have been
	// away, and then nobody could renew.
	longestGap = 2 * Poll
)

// heartbeat times the silence of one Lease. Its zero value has seen nothing.
type heartbeat struct{ renewed, since time.Time }

// observe takes what the API server has just said, and returns the length of the silence.
func (h *heartbeat) observe(renewed, now time.Time) time.Duration {
	if h.since.IsZero() || !renewed.Equal(h.renewed) {
		h.renewed, h.since = renewed, now
	}
	return now.Sub(h.since)
}
