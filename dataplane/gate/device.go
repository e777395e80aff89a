package gate

// SetDeviceLoad says what the device has lately done for all who use it, as a part of its measured rates.
func (g *Gate) SetDeviceLoad(part float64) {
	g.lock()
	defer g.mu.Unlock()
	g.scheduler.SetDeviceLoad(part)
}
