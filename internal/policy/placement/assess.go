package placement

import "github.com/sluice-storage/sluice/internal/policy/readplan"

// Prices are for a million requests, and for a GiB over a month.
type Prices struct{ Read, Write, Storage float64 }

const (
	secondsInMonth = 730 * 3600
	// A volume is priced as if it ran at its floor, in requests of pricedRequest
	// bytes where that is a bandwidth, or at pricedIOPS where it has none.
	pricedRequest = 128 << 10
	pricedIOPS    = 100
	// certainty absorbs the rounding in products of availabilities.
	certainty = 1e-15
)

// usage is what a volume is taken to use in a month, in the units of Prices.
type usage struct{ reads, writes, stored float64 }

func (c Contract) usage() usage {
	rate := max(float64(c.IOPS), float64(c.Bandwidth)/pricedRequest)
	if rate == 0 {
		rate = pricedIOPS
	}
	millions, readShare := rate*secondsInMonth/1e6, 0.5
	if c.MixStated {
		readShare = float64(c.ReadPercent) / 100
	}
	return usage{millions * readShare, millions * (1 - readShare), float64(c.Size) / (1 << 30)}
}

// fixedCost is what a replica costs even if it is never read.
func (u usage) fixedCost(p Prices) float64 { return u.writes*p.Write + u.stored*p.Storage }

// alone is what a replica costs if it serves all reads.
func (u usage) alone(p Prices) float64 { return u.fixedCost(p) + u.reads*p.Read }

// target is the contract's latency target. Any plan keeps the zero one.
func (c Contract) target() readplan.Target {
	target := readplan.Target{Fraction: c.Latency.Fraction, Within: c.Latency.Within}
	if c.MixStated {
		target.ReadShare = new(float64(c.ReadPercent) / 100)
	}
	return target
}

func (c Contract) mostReplicas() int { return max(c.Replicas, c.MaxReplicas) }

// An Assessment is what a set of backends gives a volume, by their figures.
type Assessment struct {
	// Holds says whether the availability and the latency are kept. If the latency
	// is not, there is no Plan and reads are not priced.
	Holds bool
	// Availability is the chance that any replica is up, if they fail independently.
	Availability float64
	// Plan's replicas are indices into the set.
	Plan readplan.Plan
	// ReadCost and WriteCost are for a million requests, StorageCost for a month.
	ReadCost, WriteCost, StorageCost float64
	// MonthlyCost is their sum for the volume's presumed use. Sets are compared by it.
	MonthlyCost float64
}

// Assess judges and prices a set of backends. It does not look at their room.
func Assess(c Contract, set []Backend) Assessment {
	var a Assessment
	var replicas []readplan.Replica
	down, flushed, usage := 1.0, 1.0, c.usage()
	for _, b := range set {
		down, flushed = down*(1-b.Availability), flushed*c.flushedInTime(&b)
		a.WriteCost += b.Prices.Write
		a.StorageCost += usage.stored * b.Prices.Storage
		replicas = append(replicas, b.replica())
	}
	a.Plan, a.Holds = readplan.Cheapest(c.Strategy, c.target(), replicas)
	a.Holds = a.Holds && c.available(down) && c.flushesKept(flushed)
	a.Availability, a.ReadCost = 1-down, a.Plan.Cost
	a.MonthlyCost = usage.reads*a.ReadCost + usage.writes*a.WriteCost + a.StorageCost
	return a
}

// available reports whether a chance of all replicas being down is small enough.
func (c Contract) available(down float64) bool { return down <= 1-c.Availability+certainty }

func (b Backend) replica() readplan.Replica {
	return readplan.Replica{Name: b.Name, Latency: b.Latency, Cost: b.Prices.Read}
}
