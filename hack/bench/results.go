package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"html"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
)

// figures has one number for each system. One that was not measured has zero.
type figures struct {
	Raw    float64 `json:"raw"`
	Limit  float64 `json:"limit"`
	Peer   float64 `json:"peer"`
	Sluice float64 `json:"sluice"`
	// Two is Sluice with its default of two replicas, where the peer and Sluice have three.
	Two float64 `json:"sluiceTwoReplicas"`
}

type row struct {
	Name string `json:"name"`
	Unit string `json:"unit"`
	figures
	P99 figures `json:"p99Microseconds"`
	CPU figures `json:"cpuMicrosecondsPerRequest"`
}

func (r row) lead() float64 { return r.Sluice / r.Peer }

func inMean(name string) bool {
	return slices.ContainsFunc(workloads, func(w workload) bool { return w.name == name })
}

// ceiling is what the disk and the frontend allow a row of small reads. It is zero for any other.
func (r row) ceiling() float64 {
	switch r.Name {
	case loneRead:
		// Their latencies add up.
		return 1 / (1/r.Raw + 1/r.Limit)
	case deepReads:
		return min(r.Raw, r.Limit)
	}
	return 0
}

type results struct {
	Rows []row `json:"rows"`
	// freshToFilled compares Sluice's commits on the two kinds of volume, round by round.
	freshToFilled string
}

// lead is how many times as fast as the peer Sluice is, by the geometric mean of some number of rows.
func (r results) lead() (mean float64, rows int) {
	var sum float64
	for _, each := range r.Rows {
		if inMean(each.Name) {
			sum, rows = sum+math.Log(each.lead()), rows+1
		}
	}
	return math.Exp(sum / float64(rows)), rows
}

// named has zeros for a row that was not measured.
func (r results) named(name string) row {
	if i := slices.IndexFunc(r.Rows, func(each row) bool { return each.Name == name }); i >= 0 {
		return r.Rows[i]
	}
	return row{}
}

func (r results) compared() bool { return r.Rows[0].Peer > 0 && r.Rows[0].Sluice > 0 }

func (r results) table() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	_, _ = fmt.Fprintln(table, "\t\traw\tlimit\tpeer\tsluice\t÷ peer\ttwo replicas\tp99 µs: peer\tsluice\tCPU µs: peer\tsluice\t")
	for _, w := range r.Rows {
		var lead float64
		if r.compared() {
			lead = w.lead()
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\t%.0f\t%.0f\t%.0f\t%.0f\t%.2f\t%.0f\t%.0f\t%.0f\t%.0f\t%.0f\t\n",
			w.Name, w.Unit, w.Raw, w.Limit, w.Peer, w.Sluice, lead, w.Two, w.P99.Peer, w.P99.Sluice, w.CPU.Peer, w.CPU.Sluice)
	}
	_ = table.Flush() // A strings.Builder takes everything.
	return text.String()
}

func (r results) summary() string {
	var text strings.Builder
	for _, w := range r.Rows {
		if ceiling := w.ceiling(); ceiling > 0 && w.Sluice > 0 {
			fmt.Fprintf(&text, "%s: Sluice reaches %.0f%% of what the disk and the frontend allow.\n", w.Name, 100*w.Sluice/ceiling)
		}
	}
	if fresh, filled := r.named(freshCommits).Sluice, r.named(commits).Sluice; fresh > 0 && filled > 0 {
		fmt.Fprintf(&text, "%s: Sluice reaches %.0f%% of its figure for %s.\n", freshCommits, 100*fresh/filled, commits)
	}
	if r.freshToFilled != "" {
		fmt.Fprintf(&text, "%s: Sluice reaches %s of what it does on a filled one in the same round.\n", freshCommits, r.freshToFilled)
	}
	if !r.compared() {
		return text.String()
	}
	for _, w := range r.Rows {
		if w.Name == commits || w.Name == database {
			fmt.Fprintf(&text, "%s: Sluice is %.2f times as fast as the peer.\n", w.Name, w.lead())
		}
	}
	least := slices.MinFunc(r.Rows, func(a, b row) int { return cmp.Compare(a.lead(), b.lead()) })
	fmt.Fprintf(&text, "The lowest row is at %.2f times the peer: %s.\n", least.lead(), least.Name)
	if lead, rows := r.lead(); rows > 0 {
		fmt.Fprintf(&text, "Sluice is %.2f times as fast as the peer, by geometric mean of %d of the first %d rows.\n", lead, rows, len(workloads))
	}
	return text.String()
}

func (r results) write(folder string) error {
	data, err := json.MarshalIndent(r, "", "  ")
	if err == nil {
		err = os.WriteFile(filepath.Join(folder, "results.json"), append(data, '\n'), 0o644)
	}
	if err == nil && r.compared() && inMean(r.Rows[0].Name) {
		err = os.WriteFile(filepath.Join(folder, "chart.svg"), []byte(r.chart()), 0o644)
	}
	return err
}

// chart draws Sluice's bar over the peer's. Each row has its own scale, and a
// line parts the rows of the mean from the rest.
func (r results) chart() string {
	const (
		width, top, rowHeight = 720, 60, 42
		barsAt, longest       = 210, 340
		gap                   = 30
		ours, theirs          = "#0b6fb8", "#a9b1ba"
	)
	lead, counted := r.lead()
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12" fill="#1f2328">`+"\n",
		width, top+rowHeight*len(r.Rows)+gap*min(len(r.Rows)-counted, 1))
	svg.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	fmt.Fprintf(&svg, `<text x="12" y="22" font-size="14" font-weight="bold">Three replicas: Sluice is %.1f times as fast as QEMU's quorum, by geometric mean</text>`+"\n", lead)
	bar := func(x, y int, length float64, colour, label string) {
		fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%.0f" height="14" fill="%s"/><text x="%.0f" y="%d">%s</text>`+"\n",
			x, y, length, colour, float64(x)+length+6, y+11, html.EscapeString(label))
	}
	bar(barsAt, 34, 14, ours, "Sluice")
	bar(barsAt+80, 34, 14, theirs, "qemu-storage-daemon")
	for i, each := range r.Rows {
		y, scale := top+i*rowHeight, longest/max(each.Sluice, each.Peer)
		if i == counted {
			fmt.Fprintf(&svg, `<path d="M12 %dH%d" stroke="%s"/><text x="12" y="%d" font-weight="bold">Not in the mean</text>`+"\n", y, width-12, theirs, y+20)
		}
		if i >= counted {
			y += gap
		}
		fmt.Fprintf(&svg, `<text x="12" y="%d">%s</text>`+"\n", y+19, html.EscapeString(each.Name))
		bar(barsAt, y, each.Sluice*scale, ours, fmt.Sprintf("%.0f %s (%.2f×)", each.Sluice, each.Unit, each.lead()))
		bar(barsAt, y+16, each.Peer*scale, theirs, fmt.Sprintf("%.0f", each.Peer))
	}
	return svg.String() + "</svg>\n"
}
