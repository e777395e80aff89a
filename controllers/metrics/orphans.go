package metrics

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

var backendOrphans = backendMetric("orphaned_images", "How many images on the backend no volume accounts for. It is absent while there are none.")

// collectOrphans covers the backends that the cluster does not have, too.
func (c Collector) collectOrphans(ctx context.Context, out chan<- prometheus.Metric) {
	var orphans api.OrphanedImageList
	if err := c.Cache.List(ctx, &orphans, client.UnsafeDisableDeepCopy); err != nil {
		out <- prometheus.NewInvalidMetric(backendOrphans, err)
	}
	type site struct{ backend, node string }
	counts := map[site]float64{}
	for i := range orphans.Items {
		counts[site{orphans.Items[i].Status.Backend, orphans.Items[i].Status.Node}]++
	}
	for at, count := range counts {
		out <- gauge(backendOrphans, count, at.backend, at.node)
	}
}
