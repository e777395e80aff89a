package placement

import "github.com/sluice-storage/sluice/internal/policy/scheduler"

// slack keeps rounding from refusing a floor that fits exactly.
const slack = 1e-12

// Booking is what one replica takes of its backend.
type Booking struct {
	Resources
	// Soft floors need no room, and take none from Firm ones.
	Soft bool
}

// Covering is the least booking that serves for both b and o, as is needed while
// it is open which of two contracts will hold.
func (b Booking) Covering(o Booking) Booking {
	size := max(b.Size, o.Size)
	switch {
	case b.Soft == o.Soft:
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
	// NoSpace is set while its disk has no space to give, whatever is booked.
	NoSpace bool
	// Rates has zero for a rate that is not known. No floor on it is admitted.
	Rates scheduler.Rates
	// Share is the part of its time that Firm floors may fill.
	Share float64

	Stored Bytes
	// Firm and Soft are the parts of its time that floors take.
	Firm, Soft float64
}

func (r Room) part(floors Resources) float64 {
	return r.Rates.Part(scheduler.Rates{BytesPerSecond: int64(floors.Bandwidth), IOPS: int64(floors.IOPS)})
}

// floorsIn is the highest floors that take no more than a part of the time.
func (r Room) floorsIn(part float64) Resources {
	var floors Resources
	if part <= slack {
		return floors
	}
	if r.Rates.BytesPerSecond > 0 {
		floors.Bandwidth = BytesPerSecond((part + slack) / r.part(Resources{Bandwidth: 1}))
	}
	if r.Rates.IOPS > 0 {
		floors.IOPS = IOPS((part + slack) / r.part(Resources{IOPS: 1}))
	}
	return floors
}

// With is r with one more booking.
func (r Room) With(b Booking) Room {
	r.Stored += b.Size
	if b.Soft {
		r.Soft += r.part(b.Resources)
	} else {
		r.Firm += r.part(b.Resources)
	}
	return r
}

// Free is the most that one more Firm replica can book.
func (r Room) Free() Resources {
	free := r.floorsIn(r.Share - r.Firm)
	if !r.NoSpace {
		free.Size = max(r.Capacity-r.Stored, 0)
	}
	return free
}

// Admits reports whether a replica that has old, which r leaves out, may have
// next instead. To ask for no more is always allowed, even of a backend that is short.
func (r Room) Admits(old, next Booking) bool {
	free := r.Free()
	if next.Size > max(free.Size, old.Size) {
		return false
	}
	free.Size = next.Size
	return next.Soft || free.Covers(next.Resources) || !old.Soft && r.part(next.Resources) <= r.part(old.Resources)
}

// Short reports whether Firm floors take more time than they may.
func (r Room) Short() bool {
	// Each booking may have used its slack.
	return r.Firm > r.Share+1000*slack
}

// Shortfall is how much more the backend needs for what is firmly booked. Its
// bandwidth and its IOPS are two measures of the same time.
func (r Room) Shortfall() Resources {
	short := r.floorsIn(r.Firm - r.Share)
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
