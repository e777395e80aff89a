package placement

import (
	"slices"

	"github.com/sluice-storage/sluice/internal/policy/rating"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// engineShare is the part of what its engine can carry that a volume may have as a floor.
const engineShare = 0.9

// Speeds price floors in parts of a backend's or a device's time.
type Speeds struct {
	// Rates hold for any mix, and ReadRates for reads. If those are zero, reads cost as much.
	Rates, ReadRates scheduler.Rates
}

// Within returns the speeds under a cap.
func (s Speeds) Within(most scheduler.Rates) Speeds {
	return Speeds{s.Rates.Within(most), s.ReadRates.Within(most)}
}

func (s Speeds) part(floors Resources, readPercent int) float64 {
	floor := scheduler.Rates{BytesPerSecond: int64(floors.Bandwidth), IOPS: int64(floors.IOPS)}
	part := s.Rates.Part(floor)
	if s.ReadRates != (scheduler.Rates{}) {
		part -= float64(readPercent) / 100 * (part - s.ReadRates.Part(floor))
	}
	return part
}

// floorsIn is the highest floors that take no more than a part of the time.
func (s Speeds) floorsIn(part float64, readPercent int) Resources {
	floors := s.nominalFloorsIn(part, readPercent)
	if s.Rates.BytesPerSecond == 0 {
		floors.Bandwidth = 0
	}
	if s.Rates.IOPS == 0 {
		floors.IOPS = 0
	}
	return floors
}

// nominalFloorsIn prices a rate that is not known as the I/O scheduler does.
func (s Speeds) nominalFloorsIn(part float64, readPercent int) Resources {
	if part <= slack {
		return Resources{}
	}
	return Resources{
		Bandwidth: BytesPerSecond((part + slack) / s.part(Resources{Bandwidth: 1}, readPercent)),
		IOPS:      IOPS((part + slack) / s.part(Resources{IOPS: 1}, readPercent)),
	}
}

// Device is the disk beneath a backend, whose time all the backends on it share. The zero value bounds nothing.
type Device struct {
	// Speeds and Wire are as measured.
	Speeds
	Wire scheduler.Rates
	// Nodes is the number that have a backend on it, and so the most replicas that one volume keeps there.
	Nodes int
	// Share is the part of its time that Firm floors may fill, Firm what they take, and Flushes what their flushes take beside that.
	// Those of another namespace than the one that asks count only as far as it is Sure of them.
	Share, Firm, Flushes float64
}

func (d Device) measured() bool { return d.Rates != scheduler.Rates{} }

// With is d with one more booking, on any of its backends.
func (d Device) With(b Booking) Device {
	if d.measured() && !b.Soft {
		d.Firm += d.part(b.Resources, b.ReadPercent)
	}
	return d
}

// Short reports whether Firm floors take more time than they may.
func (d Device) Short() bool { return d.Firm > d.Share+1000*slack }

// carried is the highest floors that one engine delivers under a contract. It reads from the nearest replica,
// and sends each write to all the others.
func (d Device) carried(c Contract) Resources {
	reads := rating.InSeries(d.Wire, rating.Frontend)
	reads.BytesPerSecond, reads.IOPS = max(reads.BytesPerSecond, d.ReadRates.BytesPerSecond), max(reads.IOPS, d.ReadRates.IOPS)
	writes := rating.Frontend
	for range max(c.copies()-1, 1) {
		writes = rating.InSeries(writes, d.Wire)
	}
	return Speeds{writes.Within(reads), reads}.floorsIn(engineShare, c.ReadPercent)
}

// An asker is what a Room's free floors depend on, of the volume that would book them.
type asker struct {
	readPercent int
	// soft is set for floors that only the allowance bounds.
	soft bool
	// copies is how many of its replicas lie on the device, if more than one.
	copies int
	// most is what its engine's limit comes to on one replica, if there is one.
	most *Resources
}

// For is r as a replica under a contract finds it. Where several nodes share the device, it takes
// the volume to have as many of its replicas there as it can.
func (r Room) For(c Contract) Room {
	r.asker = asker{readPercent: c.replicaReadPercent(), copies: min(r.Device.Nodes, c.copies())}
	if r.Device.measured() {
		c.Resources, c.Attaches = r.Device.carried(c), max(c.Attaches, 1)
		r.asker.most = new(c.Demand())
	}
	return r
}

// Times is r for a replica of which so many copies book the device.
func (r Room) Times(copies int) Room {
	r.asker.copies = copies
	return r
}

// freeFloors are the highest that fit the backend, its device, the volume's engine and the allowance.
func (r Room) freeFloors() Resources {
	if r.asker.soft {
		return r.allowed()
	}
	free := r.speeds().floorsIn(r.Share-r.Firm, r.asker.readPercent).lower(r.allowed())
	if d := r.Device; d.measured() {
		free = free.lower(d.floorsIn((d.Share-d.Firm-d.Flushes)/float64(max(r.asker.copies, 1)), r.asker.readPercent))
	}
	if most := r.asker.most; most != nil {
		free = free.lower(*most)
	}
	return free
}

func (r Resources) lower(o Resources) Resources {
	return Resources{min(r.Size, o.Size), min(r.Bandwidth, o.Bandwidth), min(r.IOPS, o.IOPS)}
}

// checkDevices refuses a set that has more replicas than room was looked for, if the new ones then lack it.
func checkDevices(c Contract, current, set []Backend) *Refusal {
	if len(set) <= c.copies() {
		return nil
	}
	c.Kept = len(set)
	set = slices.Clone(set)
	for i := range set {
		set[i].Room = set[i].For(c)
	}
	for _, b := range set {
		if !SharesNode(current, b.Site) && !b.Free().Covers(c.needs()) {
			return shortOfRoom(c, c.needs(), set, len(set), "add a backend")
		}
	}
	return nil
}
