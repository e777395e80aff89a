package image

import (
	"maps"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/agent/diskcall"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/volume"
)

// A change in what an image takes is worth a write once it is this part of it, and this large.
const (
	notablePart  = 50
	notableBytes = 1 << 20
)

// used is the figure to report for an image, and how soon it is measured again. Each write to a
// placement brings every replica's agent here, so only the time since the last bounds the writes.
func (r *Reconciler) used(p *api.VolumePlacement, backend, id string) (bytes int64, again time.Duration, err error) {
	last := r.measured.of(id)
	if again = checkHealthy - r.Now().Sub(last.at); again <= 0 {
		bytes, err = diskcall.Do(&r.opening, backend, diskWait, func() (int64, error) { return r.Store.ReplicaUsage(backend, p.Name) })
		if err != nil {
			return 0, 0, err
		}
		last, again = measurement{r.Now(), bytes}, checkHealthy
		r.measured.put(id, last)
	}
	if listed := volume.Image(p, backend); listed != nil && listed.ID == id {
		if was := listed.UsedBytes; was > 0 && max(last.bytes-was, was-last.bytes) < max(was/notablePart, notableBytes) {
			return was, again, nil
		}
	}
	return last.bytes, again, nil
}

type measurement struct {
	at    time.Time
	bytes int64
}

// measurements has the latest of each image, by its ID.
type measurements struct {
	mu     sync.Mutex
	latest map[string]measurement
	swept  time.Time
}

func (m *measurements) of(id string) measurement {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.latest[id]
}

// put also forgets those that no longer count.
func (m *measurements) put(id string, now measurement) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest == nil {
		m.latest = map[string]measurement{}
	}
	if now.at.Sub(m.swept) > checkHealthy {
		maps.DeleteFunc(m.latest, func(_ string, old measurement) bool { return now.at.Sub(old.at) > checkHealthy })
		m.swept = now.at
	}
	m.latest[id] = now
}
