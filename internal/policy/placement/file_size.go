package placement

import (
	"fmt"
	"slices"
)

// tooLarge reports whether it is MaxSize, and not the space, that keeps a volume of some size from r.
func (r Room) tooLarge(size Bytes) bool {
	return r.MaxSize > 0 && size > r.MaxSize && r.freeSize() >= r.MaxSize
}

// FileLimit follows the name of a backend that has such a MaxSize.
func FileLimit(maxSize Bytes) string {
	return fmt.Sprintf("holds volumes of up to %dMi (the largest file that its filesystem is known to take)", maxSize/MiB)
}

// fileLimitNote ends a refusal in which a MaxSize had a part.
func fileLimitNote(demand Resources, backends []Backend) string {
	if slices.ContainsFunc(backends, func(b Backend) bool { return b.Unfit == "" && b.tooLarge(demand.Size) }) {
		return " A backend on XFS holds volumes of any size."
	}
	return ""
}
