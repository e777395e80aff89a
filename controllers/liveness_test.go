package controllers

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/liveness"
)

func (w *world) monitor(live client.Reader, timeout time.Duration) *liveness.Monitor {
	w.Helper()
	options := cacheOptions(apitest.Namespace)
	options.Scheme = server.Scheme()
	leases, err := cache.New(server.Controller, options)
	must(w, err)
	m := liveness.NewMonitor(liveness.NewDetector(live, apitest.Namespace, time.Now), leases, timeout)
	apitest.Background(w, leases.Start)
	apitest.Background(w, m.Start)
	return m
}

func awaitState(t *testing.T, m *liveness.Monitor, node string, want liveness.State) {
	t.Helper()
	await(t, "the state of "+node, func() error { return same([]string{fmt.Sprint(m.State(node))}, []string{fmt.Sprint(want)}) })
}

// failing refuses every read for as long as it has failures left.
type failing struct {
	client.Reader
	left atomic.Int32
}

func (f *failing) Get(ctx context.Context, key client.ObjectKey, into client.Object, options ...client.GetOption) error {
	if f.left.Add(-1) >= 0 {
		return errors.New("the API server is away")
	}
	return f.Reader.Get(ctx, key, into, options...)
}

func TestNoAgentIsAbsentWhileTheAPIServerIsAway(t *testing.T) {
	w, live := newWorld(t), &failing{Reader: server}
	// That many looks take twice the timeout.
	live.left.Store(40)
	agent := server.AddNode(t, "a", nil)
	m := w.monitor(live, 500*time.Millisecond)
	awaitState(t, m, "a", liveness.Alive)
	agent.Stop()
	awaitState(t, m, "a", liveness.Absent)
	if left := live.left.Load(); left > -2 {
		t.Errorf("the agent is absent before the API server has answered twice: %d failures are left", left)
	}
	agent.Start(t)
	awaitState(t, m, "a", liveness.Alive)
}
