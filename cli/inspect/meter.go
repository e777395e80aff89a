package inspect

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/sluice-storage/sluice/cli/remote"
)

const scrapesAtOnce = 16

// Delivered is what a volume got over an interval, on all the nodes that have it.
type Delivered struct {
	ReadBytesPerSecond  float64 `json:"readBytesPerSecond"`
	WriteBytesPerSecond float64 `json:"writeBytesPerSecond"`
	ReadsPerSecond      float64 `json:"readsPerSecond"`
	WritesPerSecond     float64 `json:"writesPerSecond"`
	// OnTimePercent is there if any request was held against a latency target.
	OnTimePercent *float64 `json:"onTimePercent,omitempty"`
	// Flushes is there if any flush ended.
	Flushes *Flushes `json:"flushes,omitempty"`
}

func (d Delivered) bandwidth() float64 { return d.ReadBytesPerSecond + d.WriteBytesPerSecond }
func (d Delivered) iops() float64      { return d.ReadsPerSecond + d.WritesPerSecond }

type counter int

const (
	readBytes counter = iota
	writtenBytes
	reads
	writes
	timed
	late
)

var counterNames = [...]string{
	readBytes: "sluice_volume_read_bytes_total", writtenBytes: "sluice_volume_written_bytes_total",
	reads: "sluice_volume_reads_total", writes: "sluice_volume_writes_total",
	timed: "sluice_volume_timed_requests_total", late: "sluice_volume_late_requests_total",
}

type counters [len(counterNames)]float64

// A reading is one agent's counters, by the names of placements.
type reading struct {
	at      time.Time
	volumes map[string]counters
	flushes map[string]*dto.Histogram
}

// readings are by node.
type readings map[string]reading

func newReading(families map[string]*dto.MetricFamily, at time.Time) reading {
	r := reading{at, map[string]counters{}, map[string]*dto.Histogram{}}
	for which, name := range counterNames {
		for _, series := range families[name].GetMetric() {
			all := r.volumes[volumeOf(series)]
			all[which] = series.GetCounter().GetValue()
			r.volumes[volumeOf(series)] = all
		}
	}
	for _, series := range families[flushHistogram].GetMetric() {
		r.flushes[volumeOf(series)] = series.GetHistogram()
	}
	return r
}

func volumeOf(series *dto.Metric) string {
	for _, label := range series.GetLabel() {
		if label.GetName() == "volume" {
			return label.GetValue()
		}
	}
	return ""
}

// read asks the agents of some nodes. The notes say which it has not heard from.
func read(ctx context.Context, cluster *remote.Cluster, nodes []string) (_ readings, notes []string) {
	if len(nodes) == 0 {
		return nil, nil
	}
	agents, err := cluster.PodsByNode(ctx, remote.Agent)
	var token string
	if err == nil {
		token, err = cluster.MetricsToken(ctx)
	}
	if err != nil {
		return nil, []string{unmeasured("the agents", err)}
	}
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(scrapesAtOnce)
	all, failures := readings{}, map[string]bool{}
	for _, node := range nodes {
		group.Go(func() error {
			r, err := readAgent(ctx, cluster, agents[node], token)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures[unmeasured("the agent on "+node, err)] = true
			} else {
				all[node] = r
			}
			return nil
		})
	}
	_ = group.Wait()
	return all, slices.Sorted(maps.Keys(failures))
}

func readAgent(ctx context.Context, cluster *remote.Cluster, agent *corev1.Pod, token string) (reading, error) {
	if agent == nil || agent.Status.Phase != corev1.PodRunning {
		return reading{}, errors.New("it is not running")
	}
	start := time.Now()
	page, err := cluster.Scrape(ctx, agent, token)
	if err != nil {
		return reading{}, err
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(bytes.NewReader(page))
	return newReading(families, start.Add(time.Since(start)/2)), err
}

func unmeasured(who string, err error) string {
	if apierrors.IsForbidden(err) {
		return "delivered rates are left out, since they take the rights of the Role sluice-inspect in Sluice's namespace: to list pods, to get pods/proxy, and to make a token that reads metrics"
	}
	return fmt.Sprintf("there are no rates from %s: %v. Try sluice doctor", who, err)
}

// between is nil unless every node has counted throughout. A part would pass for the whole.
func between(before, after readings, placement string, nodes []string) *Delivered {
	if len(nodes) == 0 {
		return nil
	}
	var rates counters
	var flushes *Flushes
	for _, node := range nodes {
		from, had := before[node].volumes[placement]
		to, has := after[node].volumes[placement]
		if !had || !has {
			return nil
		}
		seconds := after[node].at.Sub(before[node].at).Seconds()
		// Only one node writes.
		flushes = cmp.Or(flushes, flushesBetween(before[node].flushes[placement], after[node].flushes[placement], seconds))
		for which := range rates {
			if to[which] < from[which] {
				return nil // The engine has started again.
			}
			rates[which] += (to[which] - from[which]) / seconds
		}
	}
	d := Delivered{rates[readBytes], rates[writtenBytes], rates[reads], rates[writes], nil, flushes}
	if rates[timed] > 0 {
		d.OnTimePercent = new(100 * (1 - rates[late]/rates[timed]))
	}
	return &d
}
