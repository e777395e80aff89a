package scheduler

// measuredShortfall is the part of its measured rates below which a device counts as slow. Those were
// taken with one size of request at a time, on processors that had nothing else to do.
const measuredShortfall = 0.5

// SetDeviceLoad says what the device has lately done for all who use it, as a part of its measured
// rates. A backend that gets little of a device which does its work is not slow.
func (s *Scheduler[T]) SetDeviceLoad(part float64) { s.meter.deviceLoad = part }

// strained judges an interval by the stated rates, or by the measured ones where those are the lower.
func (s *Scheduler[T]) strained(v *interval) bool {
	if s.measured == (Costs{}) {
		return s.rates.rated() && v.strain(0.9)
	}
	if v.deviceLoad >= measuredShortfall {
		return false
	}
	if s.tariff.rates == s.rates {
		return v.strain(0.9)
	}
	return v.strain(measuredShortfall)
}
