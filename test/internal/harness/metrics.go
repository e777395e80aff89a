//go:build cluster

package harness

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/sluice-storage/sluice/cli/remote"
)

var (
	// scraper keeps its token, so a suite that installs Sluice again must not scrape before that.
	scraper = sync.OnceValues(func() (*remote.Cluster, error) {
		config, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
		if err != nil {
			return nil, err
		}
		return remote.Connect(config)
	})
	scraperToken sync.Mutex
)

// Scrape reads the metrics of one of Sluice's pods.
func Scrape(t *testing.T, pod corev1.Pod) string {
	t.Helper()
	cluster, err := scraper()
	Must(t, err)
	scraperToken.Lock()
	token, err := cluster.MetricsToken(context.Background())
	scraperToken.Unlock()
	Must(t, err)
	page, err := cluster.Scrape(context.Background(), &pod, token)
	Must(t, err)
	return string(page)
}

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
			page = Scrape(t, agent)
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
