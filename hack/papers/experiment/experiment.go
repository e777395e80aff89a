// Package experiment is what the papers' experiments have in common: seeded
// runs, their mean, and the report.
package experiment

import (
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"text/tabwriter"
)

// Runs is the number of runs on whose mean a result is judged.
const Runs = 10

// A Paper is a source and the experiment that repeats it.
type Paper struct {
	Title string
	Run   func(seed uint64) Report
}

// A Report is a table of figures, whose first row is its heading, and what must hold of them.
type Report struct {
	Table [][]string
	Musts []Must
}

// A Must is a result that Sluice depends on.
type Must struct {
	Claim string
	Holds bool
}

// Repeat calls run once for each of the seeds that derive from seed, in
// parallel, and returns the results in a fixed order.
func Repeat[R any](seed uint64, run func(seed uint64) R) []R {
	seeds := rand.New(rand.NewPCG(seed, 0))
	results := make([]R, Runs)
	var wg sync.WaitGroup
	for i := range results {
		derived := seeds.Uint64()
		wg.Go(func() { results[i] = run(derived) })
	}
	wg.Wait()
	return results
}

// Mean returns the mean of one figure of the results.
func Mean[R any](results []R, figure func(R) float64) float64 {
	var sum float64
	for _, r := range results {
		sum += figure(r)
	}
	return sum / float64(len(results))
}

// Run runs the papers' experiments, prints their reports, and reports whether every must holds.
func Run(out io.Writer, seed uint64, papers []Paper) bool {
	holds := true
	for _, paper := range papers {
		report := paper.Run(seed)
		table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
		printf := func(format string, args ...any) { _, _ = fmt.Fprintf(table, format, args...) }
		printf("%s\nMean of %d runs from seed %d.\n\n", paper.Title, Runs, seed)
		for _, row := range report.Table {
			printf("%s\n", strings.Join(row, "\t"))
		}
		printf("\n")
		for _, must := range report.Musts {
			verdict := "holds"
			if !must.Holds {
				verdict, holds = "MISSED", false
			}
			printf("%s:\t%s\n", verdict, must.Claim)
		}
		printf("\n")
		_ = table.Flush()
	}
	return holds
}
