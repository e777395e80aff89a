package placement

import "github.com/sluice-storage/sluice/internal/policy/scheduler"

// slack keeps rounding from refusing a floor that fits exactly.
const slack = 1e-12

// Booking is what one replica takes of its backend. Its size is the volume's: see Room.Takes.
type Booking struct {
	Resources
	// Soft floors need no room, and take none from Firm ones.
	Soft bool
	// ReadPercent is the part of the floors that is sure to be reads.
	ReadPercent int
}

// Covering is the least booking that serves for both b and o, as is needed while
// it is open which of two contracts will hold.
func (b Booking) Covering(o Booking) Booking {
	size := max(b.Size, o.Size)
	switch {
	case b.Soft == o.Soft:
		if !b.HasFloor() || o.HasFloor() && o.ReadPercent < b.ReadPercent {
			b.ReadPercent = o.ReadPercent
		}
		b.Bandwidth, b.IOPS = max(b.Bandwidth, o.Bandwidth), max(b.IOPS, o.IOPS)
	case b.Soft:
		b = o
	}
	b.Size = size
	return b
}

// Room is what a backend has, and what is booked of it. Floors are booked as
// parts of its time, since one volume's bandwidth and another's IOPS take the
// same time.
type Room struct {
	Capacity Bytes
	// ByFootprint is set if Capacity and Stored are bytes of a disk, of which a replica
	// takes its Footprint. Otherwise they are sums of volumes' sizes.
	ByFootprint bool
	// MaxSize is that of the largest volume whose image its filesystem can hold. Zero bounds nothing.
	MaxSize Bytes
	// NoSpace is set while its disk has no space to give, whatever is booked.
	NoSpace bool
	// Rates has zero for a rate that is not known. No floor on it is admitted.
	Rates scheduler.Rates
	// ReadRates are those of reads, if they are higher.
	ReadRates scheduler.Rates
	// Share is the part of its time that Firm floors may fill.
	Share float64

	Stored Bytes
	// Firm and Soft are the parts of its time that floors take.
	Firm, Soft float64

	// Device bounds Firm floors too.
	Device Device
	// Allowance is that of the namespace that asks. Once it is set, further bookings count as that one's.
	Allowance Allowance
	asker     asker
}

func (r Room) speeds() Speeds { return Speeds{r.Rates, r.ReadRates} }

func (r Room) part(b Booking) float64 { return r.speeds().part(b.Resources, b.ReadPercent) }

// With is r with one more booking.
func (r Room) With(b Booking) Room {
	if r.confined() {
		r = r.WithOwn(b)
	}
	r.Stored, r.Device = r.Stored+r.Takes(b.Size), r.Device.With(b)
	if b.Soft {
		r.Soft += r.part(b)
	} else {
		r.Firm += r.part(b)
	}
	return r
}

// Free is the most that one more Firm replica can book.
func (r Room) Free() Resources {
	free := r.freeFloors()
	if free.Size = r.freeSize(); r.MaxSize > 0 {
		free.Size = min(free.Size, r.MaxSize)
	}
	return free
}

// Admits reports whether a replica that has old, which r leaves out, may have
// next instead. To ask for no more is always allowed, even of a backend that is short.
func (r Room) Admits(old, next Booking) bool {
	r.asker.readPercent, r.asker.soft = next.ReadPercent, next.Soft
	free := r.Free()
	if next.Size > max(free.Size, old.Size) {
		return false
	}
	free.Size = next.Size
	// Stated rates may price alike two bookings that take different parts of the device.
	noMore := r.part(next) <= r.part(old) && r.Device.With(next).Firm <= r.Device.With(old).Firm
	return free.Covers(next.Resources) || (next.Soft || !old.Soft) && noMore
}

// Short reports whether Firm floors take more time than they may.
func (r Room) Short() bool {
	// Each booking may have used its slack.
	return r.Firm > r.Share+1000*slack
}

// Shortfall is how much more the backend needs for what is firmly booked. Its
// bandwidth and its IOPS are two measures of the same time.
func (r Room) Shortfall() Resources {
	short := r.speeds().floorsIn(r.Firm-r.Share, 0)
	short.Size = max(r.Stored-r.Capacity, 0)
	return short
}

// OverAllocated is the part of all that is promised that lies beyond the share.
func (r Room) OverAllocated() float64 {
	if promised := r.Firm + r.Soft; promised > r.Share+1000*slack {
		return 1 - r.Share/promised
	}
	return 0
}
