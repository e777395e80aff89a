package csiserver

import (
	"context"
	"log/slog"
	"runtime/debug"
	"time"

	"github.com/kubernetes-csi/csi-lib-utils/metrics"
	"github.com/kubernetes-csi/csi-lib-utils/protosanitizer"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// logCall logs failures, and at the debug level each request without its secrets.
// It keeps a panic in one call from ending the process.
func (d Driver) logCall(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (resp any, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			d.Log.Error("CSI call panicked", "method", info.FullMethod, "panic", cause, "stack", string(debug.Stack()))
			err = status.Errorf(codes.Internal, "panic: %v", cause)
		} else if err != nil {
			d.Log.Warn("CSI call failed", "method", info.FullMethod, "error", err)
		}
	}()
	if d.Log.Enabled(ctx, slog.LevelDebug) {
		d.Log.Debug("CSI call", "driver", d.Name, "method", info.FullMethod, "request", protosanitizer.StripSecrets(req).String())
	}
	return handle(ctx, req)
}

// callMetrics is one driver's csi_plugin_operations_seconds, as a prometheus.Collector.
type callMetrics struct{ manager metrics.CSIMetricsManager }

func newCallMetrics(driver string) callMetrics {
	return callMetrics{metrics.NewCSIMetricsManagerWithOptions(driver, metrics.WithSubsystem(metrics.SubsystemPlugin), metrics.WithProcessStartTime(false))}
}

func (m callMetrics) intercept(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	began := time.Now()
	resp, err := handle(ctx, req)
	m.manager.RecordMetrics(info.FullMethod, err, time.Since(began))
	return resp, err
}

// Describe names nothing, so that one registry takes the same histogram from two drivers.
func (callMetrics) Describe(chan<- *prometheus.Desc) {}

func (m callMetrics) Collect(out chan<- prometheus.Metric) {
	m.manager.GetRegistry().Gatherer().(prometheus.Collector).Collect(out)
}
