//go:build cluster

package workflows

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestBadWorkflowsAreRefusedBeforeAnythingRuns(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.putGenomes(1, 1, 100)
	good := search(2, template("true"), template("true"))
	for _, c := range []struct {
		from, to string
		says     []string
	}{
		{"name: align,", "name: align, parents: [rank],", []string{"cycle", "align", "rank"}},
		{"parents: [align]", "parents: [aling]", []string{"unknown parent", "aling"}},
		{"{db: /db,", "{bd: /db,", []string{"unknown volume", "bd"}},
		{"path: genomes/", "path: genomes/../../other", []string{"genomes/../../other"}},
		{"path: genomes/", "path: genoms/", []string{"cache volume db", "genoms/"}},
		{"file: out.txt", "file: ../out.txt", []string{"../out.txt"}},
		{`"results/`, `"../results/`, []string{"../results/"}},
		{"size: 32Mi, scratch", "size: 15Ti, scratch", []string{"never fit", "align", "work"}},
		{"pipelines: 2", "pipelines: 50001", []string{"50001", "100000"}},
	} {
		w, err := l.trySubmit(strings.Replace(good, c.from, c.to, 1))
		if err != nil {
			h.Refused(t, err, c.says...)
			continue
		}
		refusal := meta.FindStatusCondition(w.await("a refusal of "+c.to, ended).Conditions, api.ConditionFailed)
		if refusal.Reason != api.ReasonInvalidWorkflow {
			t.Fatalf("with %s: %v", c.to, refusal)
		}
		h.Must(t, h.Contains(refusal.Message, c.says...))
	}
	if made := l.kubectl("get", "jobs,pods,pvc", "--output", "name"); made != "" {
		t.Errorf("they made %s", made)
	}
	l.awaitNoStorage()
}

func TestAJobThatKeepsFailingFailsOnlyItsPipeline(t *testing.T) {
	t.Parallel()
	l, d := newLab(t), newDoorman(t, nil)
	w := l.submit(fmt.Sprintf(`
pipelines: 2
volumes: [{name: work, size: 32Mi, scratch: {}}]
jobs: [{name: write, mounts: {work: /scratch}, template: %s}]`, template(
		`test ! -e /scratch/out.txt; echo "from $PIPELINE" >/scratch/out.txt`,
		d.knock("write"),
		`[ "$PIPELINE" = 0 ] || { echo out of luck; exit 7; }`,
	)) + extractOut)

	status := w.await("its end", ended)
	if !meta.IsStatusConditionTrue(status.Conditions, api.ConditionFailed) || status.Pipelines != (api.Outcomes{Succeeded: 1, Failed: 1}) ||
		len(status.Failures) != 1 || status.Failures[0].Pipeline != 1 {
		t.Fatalf("the status is %+v", status)
	}
	if tries := d.count(1, "write"); tries != 3 {
		t.Errorf("%d attempts found an empty volume, want 3", tries)
	}
	l.expect(0, "from 0\n")
	if _, err := os.Stat(filepath.Join(l.server.Dir, result(1))); err == nil {
		t.Error("the failed pipeline's file is at home")
	}
	l.awaitNoStorage()
	h.Must(t, h.Contains(l.kubectl("logs", status.Failures[0].Pod), "out of luck"))
}
