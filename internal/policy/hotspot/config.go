// Package hotspot decides how load leaves a crowded backend: readers go to
// other replicas (Rebid), volumes gain replicas or move (Shed), and replicas
// that have gone cold are dropped (Cool). It builds on Rep(n, max) of Wang, Yeh
// and Tseng: "Provision of Storage QoS in Distributed File Systems for Clouds".
//
// It does no I/O, reads no clock and keeps no state. Every decision is advice:
// the caller still reserves in the ledger, and removes nothing before its copy is in sync.
package hotspot

import (
	"errors"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/bidding"
)

// Destination is how a backend is chosen from those that would take a copy.
type Destination string

// The paper's three.
const (
	Random                Destination = "Random"
	LargestBandwidthFirst Destination = "LargestBandwidthFirst"
	// Weighted is random, in proportion to bandwidth.
	Weighted Destination = "Weighted"
)

const mostCopies = 8

// Config is the administrator's part of the policy.
type Config struct {
	Weights bidding.Weights
	// A backend with under HeadroomPercent left is crowded.
	HeadroomPercent int
	// Copies is how many replicas a read-only volume gains at a time: the paper's n.
	Copies      int
	Destination Destination
	// Cooldown is how long a backend sheds nothing after a copy to or from it.
	Cooldown time.Duration
	// MoveAfter is how long a backend is crowded before a replica moves off it.
	MoveAfter time.Duration
	// ColdAfter is how long a replica is spare before it is dropped, and how
	// long a volume rests after a move. Both grow for a volume whose load swings.
	ColdAfter time.Duration
}

// Default is what the chart installs and what the experiments judge.
func Default() Config {
	return Config{
		Weights:         bidding.DefaultWeights(),
		HeadroomPercent: 20,
		Copies:          1,
		Destination:     LargestBandwidthFirst,
		Cooldown:        time.Minute,
		MoveAfter:       5 * time.Minute,
		ColdAfter:       10 * time.Minute,
	}
}

// Validate says all that is wrong with c.
func (c Config) Validate() error {
	faults := []error{c.Weights.Validate()}
	require := func(ok bool, format string, args ...any) {
		if !ok {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	require(c.HeadroomPercent >= 1 && c.HeadroomPercent <= 50, "headroomPercent is %d: give 1 to 50", c.HeadroomPercent)
	require(c.Copies >= 1 && c.Copies <= mostCopies, "copies is %d: give 1 to %d", c.Copies, mostCopies)
	require(c.Destination == Random || c.Destination == LargestBandwidthFirst || c.Destination == Weighted,
		"destination is %q: give %s, %s or %s", c.Destination, LargestBandwidthFirst, Weighted, Random)
	require(c.Cooldown >= 0, "cooldown is %v: give 0s or more", c.Cooldown)
	require(c.MoveAfter >= 0, "moveAfter is %v: give 0s or more", c.MoveAfter)
	require(c.ColdAfter >= time.Second && c.ColdAfter <= maxBackoff, "coldAfter is %v: give 1s to %v", c.ColdAfter, maxBackoff)
	return errors.Join(faults...)
}
