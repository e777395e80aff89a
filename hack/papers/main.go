// Command papers runs the experiments of the papers that Sluice's policies come
// from, in simulated time and on the code that ships. It prints each figure
// beside the paper's, and fails if a result that Sluice depends on is missed.
//
// Each paper has a package here and an entry in papers.
package main

import (
	"flag"
	"os"

	"github.com/sluice-storage/sluice/hack/papers/batch"
	"github.com/sluice-storage/sluice/hack/papers/classshares"
	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/hack/papers/ownership"
	"github.com/sluice-storage/sluice/hack/papers/readcost"
	"github.com/sluice-storage/sluice/hack/papers/replication"
)

var papers = []experiment.Paper{
	replication.Paper,
	readcost.Paper,
	classshares.Paper,
	ownership.Paper,
	batch.Paper,
}

func main() {
	seed := flag.Uint64("seed", 1, "the seed from which those of the runs are derived")
	flag.Parse()
	if !experiment.Run(os.Stdout, *seed, papers) {
		os.Exit(1)
	}
}
