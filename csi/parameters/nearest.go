package parameters

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// nearest is the valid name that an unknown one was most likely meant to be.
func nearest(unknown string) string {
	// The first of equals wins, and "replicas" alone means the number to keep.
	names := append([]string{"replicas.min"}, slices.Sorted(maps.Keys(fields))...)
	// The label's key, if there is one, is whatever follows the second dot.
	if parts := strings.SplitN(unknown, ".", 3); len(parts) == 3 {
		names = append(names, labelPrefix+parts[2])
	} else {
		names = append(names, labelPrefix+"KEY")
	}
	unknown = strings.ToLower(unknown)
	score := func(name string) int {
		// One that was only cut short, such as "replicas", is nearer than any misspelling.
		if name = strings.ToLower(name); strings.HasPrefix(name, unknown) {
			return 0
		}
		return levenshtein.ComputeDistance(unknown, name)
	}
	return slices.MinFunc(names, func(a, b string) int { return cmp.Compare(score(a), score(b)) })
}
