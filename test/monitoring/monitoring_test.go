//go:build cluster

// Package monitoring runs the chart's dashboard and alerts on a real Prometheus.
package monitoring

import (
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// rendered is the object that one of the chart's values under monitoring adds.
func rendered[T any](t *testing.T, value string) (object T) {
	text, err := h.TryHelm("template", "sluice", "charts/sluice", "--values", "hack/local/values.yaml", "--show-only", "templates/monitoring.yaml", "--set", "monitoring."+value+"=true")
	h.Must(t, err)
	h.Must(t, yaml.Unmarshal([]byte(text), &object))
	return object
}

// configuration scrapes what the chart's PodMonitor selects now. Debian's Prometheus cannot discover pods.
func configuration(t *testing.T) string {
	monitor := rendered[struct {
		Spec struct {
			Selector            metav1.LabelSelector
			PodMetricsEndpoints [1]struct {
				Port, Scheme  string
				HonorLabels   bool
				TLSConfig     struct{ InsecureSkipVerify bool }
				Authorization struct{ Credentials corev1.SecretKeySelector }
			}
		}
	}](t, "podMonitor").Spec
	endpoint := monitor.PodMetricsEndpoints[0]
	var pods corev1.PodList
	h.List(t, &pods, client.InNamespace(h.SystemNamespace), client.MatchingLabels(monitor.Selector.MatchLabels))
	var targets string
	for _, pod := range pods.Items {
		if port := remote.Port(&pod, endpoint.Port); port != 0 && pod.DeletionTimestamp == nil {
			targets += fmt.Sprintf(`{targets: ["%s:%d"], labels: {namespace: %s, pod: %s}},`, pod.Status.PodIP, port, pod.Namespace, pod.Name)
		}
	}
	return fmt.Sprintf(`
global: {scrape_interval: 2s, evaluation_interval: 2s}
rule_files: [alerts.yaml]
scrape_configs:
  - {job_name: sluice, scheme: %s, tls_config: {insecure_skip_verify: %t}, authorization: {credentials: %q}, honor_labels: %t, static_configs: [%s]}`,
		endpoint.Scheme, endpoint.TLSConfig.InsecureSkipVerify, token(t, endpoint.Authorization.Credentials), endpoint.HonorLabels, targets)
}

// token makes the Secret that comes with the PodMonitor, and reads it as the Prometheus Operator would.
func token(t *testing.T, from corev1.SecretKeySelector) (text string) {
	manifest, err := h.TryHelm("template", "sluice", "charts/sluice", "--values", "hack/local/values.yaml",
		"--show-only", "templates/metrics-token.yaml", "--set", "monitoring.podMonitor=true")
	h.Must(t, err)
	var secret corev1.Secret
	h.Decode(t, manifest, &secret)
	h.Must(t, h.Client.Create(t.Context(), &secret))
	t.Cleanup(func() { h.Delete(t, &secret) })
	h.Await(t, "the token", func() error {
		filled, err := h.TryGet[corev1.Secret](h.SystemNamespace, from.Name)
		if err != nil {
			return err
		}
		text = string(filled.Data[from.Key])
		return h.Contains(text, ".")
	})
	return text
}

// prometheus is the namespace that it runs in.
type prometheus string

func startPrometheus(t *testing.T, rules json.RawMessage) prometheus {
	h.Run(t, "hack/cluster", "load", "prometheus")
	ns := h.NewNamespace(t).Name
	kubectl := func(args ...string) {
		_, err := h.TryKubectl("", args...)
		h.Must(t, err)
	}
	kubectl("-n", ns, "create", "configmap", "config", "--from-literal=alerts.yaml="+string(rules), "--from-literal=prometheus.yaml="+configuration(t),
		"--from-file=test/monitoring/alerts_test.yaml")
	kubectl("-n", ns, "apply", "-f", "test/monitoring/prometheus.yaml")
	return prometheus(ns)
}

func (p prometheus) await(t *testing.T, query string) {
	t.Helper()
	h.Await(t, "data from "+query, func() error {
		text, err := h.TryKubectl("", "get", "--raw", fmt.Sprintf("/api/v1/namespaces/%s/pods/prometheus:9090/proxy/api/v1/query?query=%s", p, url.QueryEscape(query)))
		if err != nil {
			return err
		}
		var answer struct {
			Data struct{ Result []json.RawMessage }
		}
		h.Must(t, json.Unmarshal([]byte(text), &answer))
		if len(answer.Data.Result) == 0 || strings.Contains(text, `"NaN"`) {
			return fmt.Errorf("the answer is %s", text)
		}
		return nil
	})
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	h.Must(t, json.Unmarshal([]byte(rendered[corev1.ConfigMap](t, "dashboard").Data["sluice.json"]), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no query")
	}
	return queries
}

func TestDashboardAndAlerts(t *testing.T) {
	rules := rendered[struct{ Spec json.RawMessage }](t, "alerts").Spec
	const rates = "{capacity: 1Gi, bandwidth: 10Mi, iops: 1000, latency: [{percentile: 99, within: 100ms}]}"
	throttled, sound := h.Node1.NewBackend(t, h.Node1.Folder(t), rates), h.Node2.NewBackend(t, h.Node2.Folder(t), rates)
	ns := h.NewNamespace(t)
	const form = "size: 16Mi, volumeMode: Block, replicas: {min: 1}"
	late := ns.Volume("late", "{"+form+", latency: {percentile: 99, within: 250ms}}", []h.Backend{throttled})
	kept := ns.Volume("kept", "{"+form+", iops: {reserved: 20, limit: 100}}", []h.Backend{sound})
	// Only a backend that holds an orphaned image has a count of them.
	h.Node2.Exec(t, "cp", "--archive", kept.ReplicaDir(sound), kept.ReplicaDir(sound)+"-orphan")
	late.RequestSnapshot("late")
	for pod, options := range map[*h.Pod]string{
		late.Pod("late", h.Node1, h.WithCPU): "--rw=randread --ioengine=libaio --iodepth=32",
		kept.Pod("kept", h.Node2, h.WithCPU): "--rw=randrw --fdatasync=8",
	} {
		load := pod.Background("load", "until [ -e $self.stop ]; do "+pod.FioCommand("--direct=1 --bs=4k --size=1M "+options)+" >/dev/null; done")
		defer load.Stop()
	}
	// A queue of 32 then takes over a second.
	h.Must(t, h.TryPatch(throttled.Object(), "{spec: {iops: 25}}"))
	// Only a volume that has once lacked space has this condition.
	_, err := h.TryKubectl("", "patch", "volumeplacement", kept.Placement().Name, "--subresource=status", "--type=json", "--patch",
		`[{"op": "add", "path": "/status/conditions/-", "value": {"type": "SpaceAvailable", "status": "False", "reason": "OutOfSpace", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z"}}]`)
	h.Must(t, err)
	p := startPrometheus(t, rules)
	p.await(t, `count(count by (method_name) (csi_plugin_operations_seconds_count{method_name=~".*/(CreateVolume|NodePublishVolume)"})) == 2`)
	_, err = h.TryKubectl("", "-n", string(p), "exec", "prometheus", "--", "promtool", "test", "rules", "/config/alerts_test.yaml")
	h.Must(t, err)
	late.Await(h.False(api.ConditionContractMet, api.ReasonLatencyMissed))
	h.Must(t, h.Contains(h.Run(t, "bin/sluice", "explain", "late", "-n", ns.Name), "late is out of contract", api.ReasonLatencyMissed, throttled.Name))

	p.await(t, "count(up) == sum(up) and count(up) >= 4")
	variables, queries := strings.NewReplacer("$namespace", ns.Name, "$claim", ".*", "$__rate_interval", "20s"), dashboardQueries(t)
	for _, query := range queries {
		p.await(t, variables.Replace(query))
	}
	t.Logf("all %d queries of the dashboard have data", len(queries))
	for _, series := range regexp.MustCompile(`sluice_\w+(\{[^}]*\})?`).FindAllString(string(rules), -1) {
		p.await(t, strings.ReplaceAll(series, `\"`, `"`))
	}

	p.await(t, fmt.Sprintf(`ALERTS{alertname="SluiceContractMissed", alertstate="firing", namespace=%q, persistentvolumeclaim="late"}`, ns.Name))
	p.await(t, fmt.Sprintf(`count(ALERTS{alertstate="firing", namespace=~"%s|"}) == 1`, ns.Name))
}
