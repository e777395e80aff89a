package parameters

import (
	"cmp"
	"maps"
	"slices"
	"strings"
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
		return distance(unknown, name)
	}
	return slices.MinFunc(names, func(a, b string) int { return cmp.Compare(score(a), score(b)) })
}

// distance is the fewest insertions, deletions and substitutions that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			substitution := diagonal
			if a[i] != b[j] {
				substitution++
			}
			diagonal, row[j+1] = row[j+1], min(substitution, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
