package scheduler

import "testing"

func TestWhatPassesForASlowDevice(t *testing.T) {
	for name, c := range map[string]struct {
		// gets is the part of the measured rates that the backend can have, and device what the device does in all.
		gets, device float64
		squeezed     bool
		slow         bool
	}{
		"a third of a device that three share": {gets: 0.3, device: 0.9},
		"a third, with nobody else on it":      {gets: 0.3, device: 0.3, slow: true},
		"a tenth each of a slowed device":      {gets: 0.1, device: 0.3, slow: true},
		"somewhat less than a probe got":       {gets: 0.7},
		"squeezed on a sound device":           {gets: 1, device: 0.02, squeezed: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(Rates{}, slowDisk(c.gets))
			r.SetCosts(0, Costs{Read: stated, Write: stated})
			r.SetDeviceLoad(c.device)
			r.startMany(4, Contract{}, randomIO)
			if c.squeezed {
				holder := r.start(Contract{Floor: Rates{IOPS: 100}, Firm: true}, load{size: 4 * kib, depth: 1, sync: true})
				r.every(100*ms, func() { r.Press(r.now, holder.flow, Pressure{Floor: MaxLevel}) })
			}
			r.run(10 * sec)
			if got := r.Delivery(); got.Limited != c.slow {
				t.Fatalf("got %+v", got)
			} else if c.slow {
				between(t, "the fraction delivered", got.Fraction, 0.28, 0.32)
			}
		})
	}
}
