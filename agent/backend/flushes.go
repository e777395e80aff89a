package backend

import (
	"slices"
	"strings"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
)

const (
	// flushMemory is how long a volume's flushes go on taking room after it has calmed down.
	flushMemory = time.Hour
	// notableFlushes is the part of the device's time by which they must have grown to be reported.
	notableFlushes = 0.02
)

// flushWatch follows how often the volumes with Firm floors flush one backend.
type flushWatch struct {
	totals  map[string]dataplane.VolumeUse
	sampled time.Time
	// reached is when each volume last came near what is reported of it.
	reached map[string]time.Time
}

// sample returns what the backend's status is to say.
func (w *flushWatch) sample(now time.Time, b *api.StorageBackend, use []dataplane.VolumeUse) (report []api.VolumeFlushes) {
	if now.Sub(w.sampled) < gaugeWindow || b.Status.Measured == nil {
		return b.Status.Flushes
	}
	was, seconds, reached := w.totals, now.Sub(w.sampled).Seconds(), w.reached
	w.totals, w.sampled, w.reached = map[string]dataplane.VolumeUse{}, now, map[string]time.Time{}
	for _, u := range use {
		w.totals[u.Volume] = u
	}
	for _, held := range b.Status.Reservations {
		if held.Soft || held.IOPS == 0 && held.Bandwidth.IsZero() {
			continue
		}
		entry, since := api.VolumeFlushes{Volume: held.Volume}, reached[held.Volume]
		if i := slices.IndexFunc(b.Status.Flushes, func(f api.VolumeFlushes) bool { return f.Volume == held.Volume }); i >= 0 {
			entry = b.Status.Flushes[i]
		}
		var rate int64
		if was != nil {
			rate = flushesWithin(held, was[held.Volume], w.totals[held.Volume], seconds)
		}
		if since.IsZero() || 4*rate >= 3*entry.PerSecond {
			since = now
		}
		grown := 4*rate > 5*entry.PerSecond && float64(rate-entry.PerSecond)*b.Status.Measured.Flush.Seconds() >= notableFlushes
		if grown || now.Sub(since) >= flushMemory {
			entry.PerSecond, since = rate, now
		}
		if w.reached[held.Volume] = since; entry.PerSecond > 0 {
			report = append(report, entry)
		}
	}
	slices.SortFunc(report, func(a, b api.VolumeFlushes) int { return strings.Compare(a.Volume, b.Volume) })
	return report
}

// flushesWithin leaves out the flushes of the work beyond a floor, which gives way to later floors.
func flushesWithin(floor api.Reservation, was, now dataplane.VolumeUse, seconds float64) int64 {
	requests, bytes := float64(now.Requests-was.Requests), float64(now.Bytes-was.Bytes)
	if requests <= 0 || bytes <= 0 || now.Flushes < was.Flushes {
		return 0
	}
	within := min(max(float64(floor.IOPS)/requests, float64(floor.Bandwidth.Value())/bytes)*seconds, 1)
	return int64(within * float64(now.Flushes-was.Flushes) / seconds)
}
