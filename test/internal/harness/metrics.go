//go:build cluster

package harness

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

const agentMetricsPort = 7471

// Label selects series of a metric.
func Label(name, value string) string { return fmt.Sprintf("%s=%q", name, value) }

// Metric finds a series of the pod's volume by its namespace and claim, as a tenant would.
func (p *Pod) Metric(name string, labels ...string) float64 {
	p.Volume.t.Helper()
	return p.Node.Metric(p.Volume.t, name,
		append(labels, Label("namespace", p.Volume.Namespace.Name), Label("persistentvolumeclaim", p.Volume.Name))...)
}

// Metric reads one series from the node's agent.
func (n Node) Metric(t *testing.T, name string, labels ...string) float64 {
	t.Helper()
	var page string
	for _, agent := range Agent.Pods(t) {
		if agent.Spec.NodeName == string(n) {
			var err error
			page, err = TryKubectl("", "get", "--raw",
				fmt.Sprintf("/api/v1/namespaces/%s/pods/%s:%d/proxy/metrics", SystemNamespace, agent.Name, agentMetricsPort))
			Must(t, err)
		}
	}
	for line := range strings.Lines(page) {
		series, text, _ := strings.Cut(strings.TrimSpace(line), " ")
		if strings.HasPrefix(series, name+"{") && Contains(series, labels...) == nil {
			value, err := strconv.ParseFloat(text, 64)
			Must(t, err)
			return value
		}
	}
	t.Fatalf("the agent on %s has no series %s with %v", n, name, labels)
	return 0
}
