package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/agent/nodecheck"
	"github.com/sluice-storage/sluice/cli/textual"
)

// A Report has every finding, the good ones too.
type Report struct {
	// Cluster is about what is on no node.
	Cluster []nodecheck.Finding `json:"cluster"`
	Nodes   []Node              `json:"nodes"`
}

// Node is the findings about one.
type Node struct {
	Name     string              `json:"name"`
	Findings []nodecheck.Finding `json:"findings"`
}

func (r Report) places() []Node { return slices.Concat([]Node{{"cluster", r.Cluster}}, r.Nodes) }

func (r Report) count(outcome nodecheck.Outcome) (n int) {
	for _, place := range r.places() {
		for _, finding := range place.Findings {
			if finding.Outcome == outcome {
				n++
			}
		}
	}
	return n
}

// Err is nil if every check was made, and none failed.
func (r Report) Err() error {
	if failed, unknown := r.count(nodecheck.Failed), r.count(nodecheck.Unknown); failed+unknown > 0 {
		return fmt.Errorf("checks failed: %d; could not be made: %d", failed, unknown)
	}
	return nil
}

// Text has a line for what is well in each place, and two for each thing that is not.
func (r Report) Text() string {
	var text strings.Builder
	for _, place := range r.places() {
		var passed []string
		var amiss string
		for _, f := range place.Findings {
			if f.Outcome == nodecheck.OK {
				passed = append(passed, f.Check)
			} else {
				amiss += fmt.Sprintf("  %-8s %s\n  %8s %s\n", textual.Plain(string(f.Outcome)), textual.Plain(f.Check+": "+f.Detail), "", textual.Plain(f.Remedy))
			}
		}
		text.WriteString(place.Name + "\n")
		if len(passed) > 0 {
			fmt.Fprintf(&text, "  %-8s %s\n", nodecheck.OK, textual.Plain(strings.Join(passed, ", ")))
		}
		text.WriteString(amiss)
	}
	return text.String()
}
