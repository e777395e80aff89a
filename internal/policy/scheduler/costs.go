package scheduler

import "time"

// Costs are what a backend has been measured to do. The zero value is one that has not been.
// The JSON is a stored format.
type Costs struct {
	Read  Rates `json:"read"`
	Write Rates `json:"write"`
	// Flush is the backend's time that a flush takes.
	Flush time.Duration `json:"flush"`
}

// Within returns the lower of two rates in each dimension that either has.
func (r Rates) Within(other Rates) Rates {
	lower := func(a, b int64) int64 {
		if a == 0 || b == 0 {
			return a + b
		}
		return min(a, b)
	}
	return Rates{lower(r.BytesPerSecond, other.BytesPerSecond), lower(r.IOPS, other.IOPS)}
}

// A tariff prices requests by what is stated or measured, whichever is the dearer.
type tariff struct {
	// rates are those of writes, at which floors and background work are counted.
	rates       Rates
	read, write prices
	flush       time.Duration
}

func newTariff(stated Rates, measured Costs) tariff {
	t := tariff{rates: stated.Within(measured.Write), read: stated.Within(measured.Read).prices()}
	t.write = t.rates.prices()
	t.flush = max(measured.Flush, t.write.cost(0))
	return t
}

func (t *tariff) cost(kind Kind, bytes int) time.Duration {
	switch kind {
	case Read:
		return t.read.cost(bytes)
	case Flush:
		return t.flush
	}
	return t.write.cost(bytes)
}
