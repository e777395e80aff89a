// Package placement decides which backends hold a volume's replicas, and when
// one is replaced. It does no I/O and reads no clock.
package placement

import (
	"strconv"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Bytes is an amount of space.
type Bytes int64

// BytesPerSecond is a bandwidth.
type BytesPerSecond int64

// IOPS is a number of requests a second.
type IOPS int64

// MiB is the unit in which volumes are sized.
const MiB Bytes = 1 << 20

// String spells b as a Kubernetes quantity. It rounds down, so a figure that is
// offered as fitting does fit.
func (b Bytes) String() string {
	unit, suffix := Bytes(1), ""
	for _, larger := range []string{"Ki", "Mi", "Gi", "Ti", "Pi"} {
		if b < unit<<10 {
			break
		}
		unit, suffix = unit<<10, larger
	}
	text := strconv.FormatInt(int64(b/unit), 10)
	if tenths := b % unit * 10 / unit; tenths > 0 {
		text += "." + strconv.Itoa(int(tenths))
	}
	return text + suffix
}

func (b BytesPerSecond) String() string { return Bytes(b).String() + "/s" }

func (n IOPS) String() string { return strconv.FormatInt(int64(n), 10) + " IOPS" }

// Resources is an amount of each thing that a backend gives out.
type Resources struct {
	Size      Bytes
	Bandwidth BytesPerSecond
	IOPS      IOPS
}

// Plus is the sum of r and o.
func (r Resources) Plus(o Resources) Resources {
	return Resources{r.Size + o.Size, r.Bandwidth + o.Bandwidth, r.IOPS + o.IOPS}
}

// Minus is what is left of r after o. No part of it is negative.
func (r Resources) Minus(o Resources) Resources {
	return Resources{max(r.Size-o.Size, 0), max(r.Bandwidth-o.Bandwidth, 0), max(r.IOPS-o.IOPS, 0)}
}

// Covers reports whether r has at least o of everything.
func (r Resources) Covers(o Resources) bool {
	return r.Size >= o.Size && r.Bandwidth >= o.Bandwidth && r.IOPS >= o.IOPS
}

// Contract is the part of a volume's contract that bears on where it goes.
type Contract struct {
	// Resources are the size and the floors.
	Resources
	// ReadPercent is the part of the floors that is reads. Zero holds for any
	// mix, since writes cost the most.
	ReadPercent int
	// MixStated is unset if the contract is to hold for any mix.
	MixStated bool
	// Replicas is at least one. There are more, up to MaxReplicas, only where
	// Availability or Latency needs them.
	Replicas, MaxReplicas int
	// Kept is the number that the volume is known to need, if that is more than Replicas.
	Kept int
	// Soft floors are admitted whether or not they fit.
	Soft bool
	// Copy is set for a volume whose source sets its least size.
	Copy bool
	// ByLabel is set if the volume's selector requires a label, and so has asked
	// for each backend that it matches.
	ByLabel bool
	// Shared is set for a ReadOnlyMany volume. A replica then books the whole
	// floors once for each of the Attaches that it carries, which may be none.
	Shared   bool
	Attaches int
	// Availability is a fraction. It and Latency are zero where there is no target.
	Availability float64
	Latency      readplan.Step
	Strategy     readplan.Strategy
	// InForce is set if the volume has been admitted with this latency target.
	InForce bool
}

// Carrying is c for a replica that carries so many attaches. That makes a
// difference only to a shared volume.
func (c Contract) Carrying(attaches int) Contract {
	c.Attaches = attaches
	return c
}

// HasFloor reports whether anything but space is to be reserved.
func (r Resources) HasFloor() bool { return r.Bandwidth > 0 || r.IOPS > 0 }

func (c Contract) copies() int { return max(c.Replicas, c.Kept) }

// unattached reports whether c has floors that nobody has asked for yet.
func (c Contract) unattached() bool { return c.Shared && c.Attaches == 0 && c.HasFloor() }

// Booking is Demand, as it is entered on a backend.
func (c Contract) Booking() Booking {
	b := Booking{Resources: c.Demand(), Soft: c.Soft}
	if b.HasFloor() {
		b.ReadPercent = c.replicaReadPercent()
	}
	return b
}

// replicaReadPercent is the part of Demand that is reads. A shared volume's floors are its writer's too.
func (c Contract) replicaReadPercent() int {
	switch part, _ := c.share(); {
	case c.Shared || c.ReadPercent == 0:
		return 0
	case c.Latency.Within > 0:
		return c.ReadPercent
	default:
		return 100 * c.ReadPercent / int(part)
	}
}

// needs is the part of Demand that must be free.
func (c Contract) needs() Resources {
	if c.Soft {
		return Resources{Size: c.Size}
	}
	return c.Demand()
}

// Demand is what each replica's backend reserves: the size, all of the writes
// and an equal part of the reads.
func (c Contract) Demand() Resources {
	part, whole := c.share()
	scale := func(floor int64) int64 { return (floor*part + whole - 1) / whole }
	return Resources{c.Size, BytesPerSecond(scale(int64(c.Bandwidth))), IOPS(scale(int64(c.IOPS)))}
}

// share is the fraction of a floor that falls on one replica. Under a latency
// target the read plan may send all reads to any of them.
func (c Contract) share() (part, whole int64) {
	if c.Shared {
		return int64(c.Attaches), 1
	}
	if c.Latency.Within > 0 {
		return 1, 1
	}
	return int64((100-c.ReadPercent)*c.Replicas + c.ReadPercent), int64(100 * c.Replicas)
}

// floorWithin is the highest floor whose demand is no more than free.
func (c Contract) floorWithin(free int64) int64 {
	part, whole := c.share()
	return free * whole / max(part, 1)
}
