package cache

import "github.com/sluice-storage/sluice/dataplane/gate"

// Stored is the bytes that all caches keep on the disk behind a gate.
func (s *Service) Stored(behind *gate.Gate) (bytes int64) {
	for _, id := range s.IDs() {
		c := s.known(id)
		if c == nil {
			continue
		}
		if disk := c.currentStore(); disk != nil && disk.Gate == behind {
			disk.mu.Lock()
			bytes += disk.share.Used()
			disk.mu.Unlock()
		}
	}
	return bytes
}
