package move

import (
	"errors"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/hotspot"
)

// Options governs bids, the shedding of load, and drains.
type Options struct {
	hotspot.Config
	// AtOnce is the most moves that are under way in the cluster, and PerBackend the
	// most that any one backend is the source or a destination of.
	AtOnce, PerBackend int
	// GiveUpAfter is how long a copy's destination may be out of service.
	GiveUpAfter time.Duration
}

// DefaultOptions are the chart's.
func DefaultOptions() Options {
	return Options{Config: hotspot.Default(), AtOnce: 16, PerBackend: 2, GiveUpAfter: 30 * time.Second}
}

// Validate says all that is wrong with o.
func (o Options) Validate() error {
	faults := []error{o.Config.Validate()}
	if o.AtOnce < 1 {
		faults = append(faults, fmt.Errorf("atOnce is %d: give 1 or more", o.AtOnce))
	}
	if o.PerBackend < 1 {
		faults = append(faults, fmt.Errorf("perBackend is %d: give 1 or more", o.PerBackend))
	}
	if o.GiveUpAfter < time.Second || o.GiveUpAfter > time.Hour {
		faults = append(faults, fmt.Errorf("giveUpAfter is %v: give 1s to 1h", o.GiveUpAfter))
	}
	return errors.Join(faults...)
}
