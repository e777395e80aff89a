package main

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/cli/plan"
)

func runPlan(t *testing.T, stdin string, args ...string) (output string, status int) {
	return run(t, "sluice", stdin, append([]string{"plan"}, args...)...)
}

func volumeWith(spec string) string {
	return "{apiVersion: storage.sluice.dev/v1alpha1, kind: QoSVolume, metadata: {name: db}, spec: {size: 1Gi, " + spec + "}}"
}

const paper = "../../hack/papers/readcost/"

func TestPlanGivesThePapersCosts(t *testing.T) {
	text, err := os.ReadFile(paper + "latency-table.csv")
	if err != nil {
		t.Fatal(err)
	}
	reader := csv.NewReader(strings.NewReader(string(text)))
	reader.Comment = '#'
	rows, err := reader.ReadAll()
	if err != nil || len(rows) < 2 {
		t.Fatal(rows, err)
	}
	check := func(within, strategy, cost string) {
		volume := volumeWith(fmt.Sprintf("readPercent: 100, replicas: {min: 3}, latency: {percentile: 95, within: %sms}", within))
		output, status := runPlan(t, volume, "-f", paper+"latency-backends.yaml", "-f", "-", "-o", "json", "--strategy", strategy)
		var report plan.Report
		if err := json.Unmarshal([]byte(output), &report); err != nil || status != 0 {
			t.Fatalf("status %d: %s", status, output)
		}
		if want, _ := strconv.ParseFloat(cost, 64); math.Abs(report.Volumes[0].ReadCost-want) > 0.01 {
			t.Errorf("%s within %s ms: got %v, want %s", strategy, within, report.Volumes[0].ReadCost, cost)
		}
	}
	for _, row := range rows[1:] {
		check(row[0], "base", row[1])
		check(row[0], "optwait", row[2])
	}
	check("1500", "best", "6.60")
}

func TestPlanExitStatus(t *testing.T) {
	samples, err := filepath.Glob("../../config/samples/*.yaml")
	if err != nil {
		t.Fatal(err)
	}
	withBackends := []string{"-f", "../../config/samples/backend.yaml", "-f", "-"}
	for _, c := range []struct {
		stdin  string
		args   []string
		status int
		want   string
	}{
		{"", []string{"-f", "../../config/samples"}, 0, "orders answers"},
		{"", append([]string{"-f"}, samples...), 0, "orders answers"},
		{volumeWith("latency: {percentile: 99, within: 2ms}"), withBackends, 1, "the best possible is 99% within 4 ms"},
		{volumeWith("availability: 100"), withBackends, 2, "spec.availability"},
		{volumeWith(""), []string{"-f", "-"}, 2, "no cluster is configured"},
		{"", withBackends, 2, "no QoSVolume"},
		{"", nil, 2, "Give -f"},
		{"", []string{"--strategy", "fast"}, 2, "base, optwait or best"},
		{"", []string{"-o", "xml"}, 2, "table or json"},
		{"", []string{"--fiel", "x"}, 2, "unknown flag"},
	} {
		if output, status := runPlan(t, c.stdin, c.args...); status != c.status || !strings.Contains(output, c.want) {
			t.Errorf("%v: status %d, want %d and %q:\n%s", c.args, status, c.status, c.want, output)
		}
	}
}
