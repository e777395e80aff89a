package backend

import "github.com/prometheus/client_golang/prometheus"

var (
	loadDesc = prometheus.NewDesc("sluice_backend_load_ratio",
		"The part of the backend's time that a class has used of late.", []string{"backend", "class"}, nil)
	shareDesc = prometheus.NewDesc("sluice_backend_real_time_share_ratio",
		"The share of the backend's time for volumes with floors.", []string{"backend"}, nil)
	limitDesc = prometheus.NewDesc("sluice_backend_best_effort_limit_ratio",
		"The part of the backend's time that work beyond floors is held to; 1 unless it gives way to a contract.", []string{"backend"}, nil)
	deliveredDesc = prometheus.NewDesc("sluice_backend_delivered_ratio",
		"The part of its rates that the disk gives; 1 unless it has been found slow.", []string{"backend"}, nil)
)

// Describe implements prometheus.Collector.
func (p *Pacer) Describe(out chan<- *prometheus.Desc) {
	out <- loadDesc
	out <- shareDesc
	out <- limitDesc
	out <- deliveredDesc
}

// Collect implements prometheus.Collector, for each open backend on this node.
func (p *Pacer) Collect(out chan<- prometheus.Metric) {
	for _, b := range p.Schedulers.Backends() {
		load, closed := p.Schedulers.Load(b.Name)
		if closed != nil {
			continue
		}
		delivered := 1.0
		if load.Delivery.Limited {
			delivered = load.Delivery.Fraction
		}
		out <- prometheus.MustNewConstMetric(deliveredDesc, prometheus.GaugeValue, delivered, b.Name)
		out <- prometheus.MustNewConstMetric(limitDesc, prometheus.GaugeValue, load.Unsqueezed, b.Name)
		out <- prometheus.MustNewConstMetric(shareDesc, prometheus.GaugeValue, load.RealTimeShare, b.Name)
		for class, part := range map[string]float64{"real-time": load.RealTime, "best-effort": load.BestEffort, "background": load.Background} {
			out <- prometheus.MustNewConstMetric(loadDesc, prometheus.GaugeValue, part, b.Name, class)
		}
	}
}
