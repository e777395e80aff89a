package iosched

// SetDeviceLoad says what the device has lately done for all who use it, as a part of its measured rates.
func (s *Scheduler) SetDeviceLoad(part float64) {
	s.lock()
	defer s.mu.Unlock()
	s.policy.SetDeviceLoad(part)
}
