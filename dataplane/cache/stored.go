package cache

import "github.com/sluice-storage/sluice/dataplane/iosched"

// Stored is the bytes that all caches keep on the disk behind an I/O scheduler.
func (s *Service) Stored(behind *iosched.Scheduler) (bytes int64) {
	for _, id := range s.IDs() {
		c := s.known(id)
		if c == nil {
			continue
		}
		if disk := c.currentStore(); disk != nil && disk.Scheduler == behind {
			disk.mu.Lock()
			bytes += disk.share.Used()
			disk.mu.Unlock()
		}
	}
	return bytes
}
