package iosched

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

func TestOnlyABackendThatOutrunsTheNetworkKeepsUpWithTime(t *testing.T) {
	for name, c := range map[string]struct {
		rated     scheduler.Rates
		takes     time.Duration
		low, high float64
	}{
		"busy":  {scheduler.Rates{BytesPerSecond: 16 << 30}, 4 * time.Millisecond, 1.9, 2.2},
		"slow":  {scheduler.Rates{BytesPerSecond: 16 << 30}, 80 * time.Millisecond, 0.09, 0.11},
		"paced": {scheduler.Rates{BytesPerSecond: 2 << 30}, 100 * time.Microsecond, 0, 0.05},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, c.rated, func(t *testing.T, g *Scheduler) {
				_, stop := greedy(g, scheduler.Contract{}, c.takes)
				defer stop()
				time.Sleep(2 * time.Second)
				between(t, "the progress in a second", g.Progress().Seconds()/2, c.low, c.high)
			})
		})
	}
}
