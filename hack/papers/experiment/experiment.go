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

// Runs is the number of runs that Repeat makes.
const Runs = 10

// A Paper is a source and the experiments that repeat it.
type Paper struct {
	Title       string
	Experiments []Experiment
}

// An Experiment gives the same report for the same seed.
type Experiment func(seed uint64) Report

// A Report is a table of figures, whose first row is its heading, and what must hold of them.
type Report struct {
	// Method says what was run, and how often.
	Method string
	Table  [][]string
	// Notes say where Sluice does no better, and where figures are not like for like.
	Notes []string
	Musts []Must
}

// A Must is a result that Sluice depends on.
type Must struct {
	Claim string
	Holds bool
}

// MeanOfRuns is the label of figures that come from Repeat and Mean.
func MeanOfRuns(seed uint64) string {
	return fmt.Sprintf("Mean of %d simulated runs from seed %d.", Runs, seed)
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
		_, _ = fmt.Fprintf(out, "%s\n\n", paper.Title)
		for _, run := range paper.Experiments {
			holds = run(seed).print(out) && holds
		}
	}
	return holds
}

func (r Report) print(out io.Writer) (holds bool) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	printf := func(format string, args ...any) { _, _ = fmt.Fprintf(table, format, args...) }
	printf("%s\n\n", r.Method)
	for _, row := range r.Table {
		printf("%s\n", strings.Join(row, "\t"))
	}
	printf("\n")
	for _, note := range r.Notes {
		printf("note:\t%s\n", note)
	}
	holds = true
	for _, must := range r.Musts {
		verdict := "holds"
		if !must.Holds {
			verdict, holds = "MISSED", false
		}
		printf("%s:\t%s\n", verdict, must.Claim)
	}
	printf("\n")
	_ = table.Flush()
	return holds
}
