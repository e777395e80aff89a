package inspect

import (
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

func TestFlushesAreThoseOfTheInterval(t *testing.T) {
	labels, registry := prometheus.Labels{"volume": "v"}, prometheus.NewRegistry()
	flushes := prometheus.NewHistogram(prometheus.HistogramOpts{Name: flushHistogram, ConstLabels: labels, Buckets: []float64{0.001, 0.004096, 0.016, 1}})
	registry.MustRegister(flushes, prometheus.NewCounter(prometheus.CounterOpts{Name: counterNames[writes], ConstLabels: labels}))
	var last readings
	next := func(times map[float64]int) *Delivered {
		for seconds, n := range times {
			for range n {
				flushes.Observe(seconds)
			}
		}
		gathered, err := registry.Gather()
		if err != nil {
			t.Fatal(err)
		}
		families, before := map[string]*dto.MetricFamily{}, last
		for _, family := range gathered {
			families[family.GetName()] = family
		}
		last = readings{"a": newReading(families, before["a"].at.Add(2*time.Second))}
		return between(before, last, "v", []string{"a"})
	}
	next(map[float64]int{0.5: 1000})
	same(t, next(nil).Flushes, nil)
	same(t, next(map[float64]int{30: 1}).Flushes, &Flushes{0.5, 30, 1})

	status := example(t)
	status.Volumes[1].Delivered = next(map[float64]int{0.0005: 150, 0.003: 48, 0.1: 2})
	for _, table := range []string{status.Contracts(), status.Busiest(0)} {
		for _, want := range []string{"FLUSHES   FLUSH-MEAN   FLUSH-P99", "100       2.1ms        4.1ms"} {
			if !strings.Contains(table, want) {
				t.Errorf("there is no %q in:\n%s", want, table)
			}
		}
	}
}
