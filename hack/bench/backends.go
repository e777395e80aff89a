package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"

	"github.com/sluice-storage/sluice/agent/backend"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/manifest"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/rating"
	"github.com/sluice-storage/sluice/internal/policy/space"
	"github.com/sluice-storage/sluice/internal/workloop"
)

// backends has the agent's own code open, probe and schedule a node's backends.
// Their objects are in memory, in place of an API server.
type backends struct {
	objects           client.Client
	probes            *firstProbes
	folders           *backend.Reconciler
	pacer             *backend.Pacer
	checks, schedules *workloop.Loop
}

// firstProbes calls off any probe but that of a backend which is being opened. An agent
// probes again when its node is idle, which here is in another system's turn.
type firstProbes struct {
	*dataplane.Node
	opening atomic.Bool
}

func (p *firstProbes) Probe(ctx context.Context, backend string) (rating.Figures, error) {
	if !p.opening.Load() {
		return rating.Figures{}, context.Canceled
	}
	return p.Node.Probe(ctx, backend)
}

func startBackends(ctx context.Context, plane *dataplane.Node, node string, log *slog.Logger) (*backends, error) {
	scheme := runtime.NewScheme()
	if err := api.AddToScheme(scheme); err != nil {
		return nil, err
	}
	b := &backends{
		objects: fake.NewClientBuilder().WithScheme(scheme).WithStatusSubresource(&api.StorageBackend{}).Build(),
		probes:  &firstProbes{Node: plane}, checks: workloop.New(log), schedules: workloop.New(log),
	}
	b.folders = &backend.Reconciler{
		Store: plane, Prober: backend.NewProber(b.probes, node, b.checks.Add, log), Client: b.objects, Cached: b.get,
		Stuck: func(string) bool { return false }, Node: node, HostRoot: "/", KeepForNode: space.KeepForNode,
		Warn: func(_ *api.StorageBackend, _, message string) { log.Error(message) }, Recheck: func(string) {}, Log: log,
	}
	b.pacer = &backend.Pacer{Schedulers: plane, Client: b.objects, Cached: b.get, Now: time.Now}
	go b.folders.Prober.Run(ctx)
	go b.checks.Run(ctx, 1, b.folders.Reconcile)
	go b.schedules.Run(ctx, 1, b.pacer.Reconcile)
	return b, nil
}

func (b *backends) get(name string) *api.StorageBackend {
	var found api.StorageBackend
	if b.objects.Get(context.Background(), client.ObjectKey{Name: name}, &found) != nil {
		return nil
	}
	return &found
}

// open makes a backend that states only its folder, as the chart's do. It returns
// once the I/O scheduler has the figures of its probe.
func (b *backends) open(ctx context.Context, name, path string) error {
	if b.get(name) != nil {
		return nil
	}
	text, err := json.Marshal(api.StorageBackend{
		TypeMeta: metav1.TypeMeta{APIVersion: api.GroupVersion.String(), Kind: "StorageBackend"}, ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec: api.StorageBackendSpec{Disk: api.Disk{Node: b.folders.Node, Path: path}},
	})
	if err != nil {
		return err
	}
	defaulted, err := manifest.Read(ctx, []string{"-"}, bytes.NewReader(text))
	if err != nil {
		return err
	}
	if err := errors.Join(os.MkdirAll(path, 0o700), b.objects.Create(ctx, &defaulted.Backends[0])); err != nil {
		return err
	}
	b.probes.opening.Store(true)
	defer b.probes.opening.Store(false)
	if _, err := b.folders.Reconcile(ctx, name); err != nil {
		return err
	}
	status := b.get(name).Status
	if usable := meta.FindStatusCondition(status.Conditions, api.ConditionUsable); usable.Status != metav1.ConditionTrue {
		return errors.New(usable.Message)
	} else if status.Measured == nil {
		b.folders.Log.Error("going on with no probe's figures, as an agent does", "backend", name, "status", usable.Message)
	}
	_, err = b.pacer.Reconcile(ctx, name)
	b.checks.Add(name)
	b.schedules.Add(name)
	return err
}
