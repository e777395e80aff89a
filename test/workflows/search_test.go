//go:build cluster

package workflows

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/cli/inspect"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// genomes is files of lines, each with a pipeline's number and a sequence.
type genomes struct {
	size int
	// hits is each pipeline's lines, in the order of the files.
	hits [][]string
}

func (l *lab) putGenomes(pipelines, files, bytesEach int) genomes {
	g := genomes{hits: make([][]string, pipelines)}
	rng := rand.New(rand.NewPCG(1, 0))
	for f := range files {
		var data []byte
		for len(data) < bytesEach {
			p, sequence := rng.IntN(pipelines), make([]byte, 60)
			for i := range sequence {
				sequence[i] = "ACGT"[rng.IntN(4)]
			}
			line := fmt.Sprintf("%d %s\n", p, sequence)
			data, g.hits[p] = append(data, line...), append(g.hits[p], line)
		}
		l.put(fmt.Sprintf("genomes/%d.txt", f), data)
		g.size += len(data)
	}
	return g
}

// The jobs append, so one that ran twice on the same volume would spoil the output.
const (
	align = `grep -h "^$PIPELINE " /db/*.txt >>/scratch/hits`
	rank  = `cd /scratch; LC_ALL=C sort hits >>sorted; head -n 100 sorted >>out.txt; sha256sum <hits >>out.txt`
)

// output is what align and then rank make.
func (g genomes) output(pipeline int) string {
	hits := g.hits[pipeline]
	return fmt.Sprintf("%s%x  -\n", strings.Join(slices.Sorted(slices.Values(hits))[:100], ""), sha256.Sum256([]byte(strings.Join(hits, ""))))
}

func search(pipelines int, alignTemplate, rankTemplate string) string {
	return fmt.Sprintf(`
pipelines: %d
volumes:
- {name: db, size: 32Mi, cache: {home: HOME, path: genomes/}}
- {name: work, size: 32Mi, scratch: {}}
jobs:
- {name: align, mounts: {db: /db, work: /scratch}, template: %s}
- {name: rank, parents: [align], mounts: {work: /scratch}, template: %s}`, pipelines, alignTemplate, rankTemplate) + extractOut
}

// sample is the spec in the manual, whose jobs do as align and rank.
func sample(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../../config/samples/workflow.yaml")
	h.Must(t, err)
	_, document, _ := strings.Cut(string(text), "\n---\n")
	_, spec, _ := strings.Cut(document, "\nspec:\n")
	return strings.ReplaceAll(spec, "home: lab", "home: HOME")
}

func TestSharedDataCrossesTheLinkOnce(t *testing.T) {
	t.Parallel()
	const pipelines = 12
	l := newLab(t)
	g := l.putGenomes(pipelines, 3, 2_500_000)
	status := l.submit(sample(t)).complete()

	outputs := 0
	for p := range pipelines {
		l.expect(p, g.output(p))
		outputs += len(g.output(p))
	}
	// Each pipeline reads all the shared data. Their hits add up to it, and are
	// written, read twice, and written again in order.
	jobsIO := float64((pipelines+4)*g.size + outputs)
	carried, least := float64(l.link.carried.Load()), float64(g.size+outputs)
	t.Logf("the link carried %.0f bytes: %.3f times the shared data and the outputs, and %.3f of the jobs' I/O", carried, carried/least, carried/jobsIO)
	if carried < least || carried > 1.1*float64(g.size)+float64(outputs) || carried > jobsIO/10 {
		t.Error("want from 1 to 1.1 times, and at most a tenth")
	}
	home, peers, local := status.Bytes.FromHome, status.Bytes.FromPeers, status.Bytes.FromLocal
	if ratio := float64(home) / float64(g.size); ratio < 1 || ratio > 1.1 || peers == 0 || local == 0 {
		t.Errorf("of %d shared bytes, the status has %d from home, %d from peers and %d from the local cache", g.size, home, peers, local)
	}
	if status.Progress != "24/24" || status.Reruns != 0 || status.Extracted != pipelines {
		t.Errorf("the status is %+v", status)
	}

	t.Logf("sluice status\n%s", h.Run(t, "bin/sluice", "status", "-n", l.name))
	var shown inspect.Status
	h.Must(t, json.Unmarshal([]byte(h.Run(t, "bin/sluice", "status", "-n", l.name, "-o", "json")), &shown))
	if w := shown.Workflows; len(w) != 1 || w[0].JobsSucceeded != 2*pipelines || w[0].BytesFromHome != home {
		t.Errorf("sluice status shows %+v", w)
	}
}
