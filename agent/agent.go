// Package agent is a node's process. It wires the packages below it, and so joins
// the kubelet and the data plane to the cluster. Calls run one way:
//
//	kubelet ─► csi ─► pods ─► attach ─► dataplane
//	                    └───────┴─► csi/staged
//
// Nothing calls back. A change only puts a volume's name in a work queue.
//
// The data plane starts first and needs nothing from the API server. The rest
// waits for that server for as long as it takes, and never gives up.
package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"

	"github.com/sluice-storage/sluice/agent/access"
	"github.com/sluice-storage/sluice/agent/attach"
	"github.com/sluice-storage/sluice/agent/backend"
	"github.com/sluice-storage/sluice/agent/events"
	"github.com/sluice-storage/sluice/agent/identity"
	"github.com/sluice-storage/sluice/agent/image"
	"github.com/sluice-storage/sluice/agent/orphan"
	"github.com/sluice-storage/sluice/agent/pods"
	"github.com/sluice-storage/sluice/agent/presence"
	"github.com/sluice-storage/sluice/agent/record"
	"github.com/sluice-storage/sluice/agent/rollout"
	"github.com/sluice-storage/sluice/agent/usage"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/cachefs"
	"github.com/sluice-storage/sluice/batch/caches"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/csi/staged"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/memcg"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/watch"
	"github.com/sluice-storage/sluice/internal/workloop"
)

// Config sets up an agent.
type Config struct {
	// Node is the Kubernetes node's name, and Namespace is Sluice's.
	Node, Namespace string
	// Address is the host and port at which replicas are served to other nodes.
	Address string
	// MetricsAddress is the host and port of /metrics and /healthz.
	MetricsAddress string
	// CertDir holds the shared certificate, while agents of release 0.1 need it.
	CertDir string
	// StateDir and KubeletDir have the same paths here as on the host.
	StateDir, KubeletDir string
	// HostRoot is where the host's / is seen.
	HostRoot string
	// ScrubInterval is the time between a volume's scrubs. Zero means never.
	ScrubInterval time.Duration
	// KeepFreePercent is that of a backend which states none, on a filesystem that the node uses.
	KeepFreePercent uint8
	Kubernetes      *rest.Config
	Log             *slog.Logger
}

type agent struct {
	Config
	cluster    *cluster
	record     record.Record
	lease      *presence.Lease
	identity   *identity.Identity
	access     *access.Replicas
	placements watch.Cache[*api.VolumePlacement]
	usage      *usage.Accounts
	plane      *dataplane.Node
	cacheFS    *cachefs.Service
	// The loops take names from the moment that the data plane starts.
	backends, schedules, images, engines, requests, mounts, peers *workloop.Loop
}

// Run serves until ctx ends, and then leaves the devices with the keeper. The
// process should exit next.
func Run(ctx context.Context, config Config) error {
	protectProcess(config.Log)
	cluster, err := newCluster(config.Kubernetes)
	if err != nil {
		return err
	}
	loop := func(name string) *workloop.Loop { return workloop.New(config.Log.With("loop", name)) }
	a := &agent{
		Config: config, cluster: cluster, placements: cluster.source.Placements(config.Node),
		backends: loop("backends"), schedules: loop("schedules"), images: loop("images"),
		engines: loop("engines"), requests: loop("requests"), mounts: loop("mounts"), peers: loop("peers"),
	}
	a.lease = presence.NewLease(presence.LeaseConfig{
		Client: cluster.client, Namespace: a.Namespace, Node: a.Node, File: filepath.Join(a.StateDir, "lease.json"), CountChanged: a.lookAtPlacements, Log: a.Log,
	})
	a.record = record.Record{Client: cluster.client, Node: a.Node, Restores: a.lease}
	a.usage = usage.New(a.record, time.Now)
	a.identity = identity.Open(identity.Config{
		Node: a.Node, File: filepath.Join(a.StateDir, "identity.json"), Client: cluster.client, Source: cluster.source, Log: a.Log,
	})
	a.access = access.Open(access.Config{
		Dir: filepath.Join(a.StateDir, "access"), Record: a.record, Placements: a.placements,
		Backends: func() []dataplane.Backend { return a.plane.Backends() }, Recheck: a.peers.Add, Log: a.Log,
	})
	a.plane, err = dataplane.Start(dataplane.Config{
		Name: a.Node, Listen: a.Address, StateDir: a.StateDir, Record: a.record, Log: a.Log,
		Identity: a.identity.Current, CertDir: a.CertDir, Admit: a.access.Admit,
		Extend: func(loan dataplane.Loan) dataplane.Extension {
			peers := &access.Caches{Client: cluster.client}
			a.cacheFS = cachefs.Start(cachefs.Config{Node: a.Node, Loan: loan, Admits: peers.Admits, PeerTimeout: cachefs.DefaultPeerTimeout, Log: a.Log})
			return a.cacheFS
		},
		MemoryLimit: memcg.Limit,
		Removed:     a.usage.Count,
		Changed: func(volume string) {
			a.placementChanged(volume)
			a.mounts.Add(volume)
		},
	})
	if err != nil {
		return fmt.Errorf("starting the data plane: %w", err)
	}
	for _, b := range a.plane.Backends() {
		a.backends.Add(b.Name)
	}
	a.lookAtEngines()
	a.Log.Info("the data plane is serving", "address", a.Address, "resumedVolumes", len(a.attached()))
	err = a.serve(ctx)
	a.saveUsage(ctx)
	return errors.Join(err, a.plane.Close())
}

// saveUsage is brief, since the next agent cannot start until this one has gone.
func (a *agent) saveUsage(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	var saving errgroup.Group
	for _, status := range a.attached() {
		a.usage.Count(status)
		saving.Go(func() error { return a.usage.Save(ctx, status.Volume) })
	}
	if err := saving.Wait(); err != nil {
		a.Log.Warn("the latest requests are not accounted", "error", err)
	}
}

func (a *agent) placementChanged(volume string) {
	a.images.Add(volume)
	a.lookAtEngine(volume)
}

func (a *agent) lookAtPlacements() {
	for _, p := range a.placements.All() {
		a.placementChanged(p.Name)
	}
}

func (a *agent) attached() []dataplane.Status {
	return append(a.plane.Attached(), a.plane.Readers()...)
}

func (a *agent) lookAtEngine(volume string) {
	a.engines.Add(volume)
	a.requests.Add(volume)
}

func (a *agent) lookAtEngines() {
	for _, status := range a.attached() {
		a.lookAtEngine(status.Volume)
	}
}

func (a *agent) backendChanged(name string) {
	a.backends.Add(name)
	a.schedules.Add(name)
}

// readiness holds a rollout at this node until it has a certificate of its own, and its replicas have caught up.
func (a *agent) readiness() func() error {
	gate := rollout.NewGate(a.Node, a.placements, time.Now)
	return func() error {
		if a.identity.Current() == nil {
			return errors.New("the controller has yet to give this node its certificate")
		}
		return gate.Ready()
	}
}

func (a *agent) serve(ctx context.Context) error {
	placements, backends := a.placements, a.cluster.source.Backends(a.Node)
	nodes := liveness.NewDetector(a.cluster.client, a.Namespace, time.Now)
	sender := events.NewSender(a.record, a.cluster.core.Events(corev1.NamespaceAll), a.Log)

	registry := prometheus.NewRegistry()

	mounts, err := staged.Open(staged.Config{
		Dir: filepath.Join(a.StateDir, "staged"), CgroupDir: filepath.Join(a.HostRoot, "sys/fs/cgroup"), Node: a.Node, Warn: sender.Warn, Log: a.Log,
	})
	if err != nil {
		return err
	}
	attacher := attach.New(attach.Config{
		Engines: a.plane, Mounts: mounts, Record: a.record, Cached: placements.Get, Nodes: nodes, Events: sender, Usage: a.usage,
		BucketKeys:     a.identity.BucketKeys,
		Certified:      func() bool { return a.plane.Credentials().Check() == nil },
		CeilingChanged: a.mounts.Add, ScrubInterval: a.ScrubInterval, Started: time.Now(), Now: time.Now, Log: a.Log,
	})
	volumes := &pods.Volumes{Node: a.Node, Attacher: attacher, Mounts: mounts, Loop: a.mounts, PodWanted: a.cluster.podWanted, Warn: sender.Warn, Log: a.Log}
	images := &image.Reconciler{Store: a.plane, Record: a.record, Cached: placements.Get, Nodes: nodes, Now: time.Now, Log: a.Log}
	prober := backend.NewProber(a.plane, a.Node, a.backends.Add, a.Log)
	folders := &backend.Reconciler{
		Store: a.plane, Prober: prober, Client: a.cluster.client, Cached: backends.Get, Stuck: images.Stuck,
		Node: a.Node, Address: a.Address, HostRoot: a.HostRoot, KubeletDir: a.KubeletDir, KeepForNode: int(a.KeepFreePercent),
		Warn: sender.WarnOfBackend, Recheck: a.images.Add, Log: a.Log,
	}
	pacer := &backend.Pacer{Schedulers: a.plane, Client: a.cluster.client, Cached: backends.Get, Now: time.Now}
	cached := caches.New(caches.Config{
		Node: a.Node, KubeletDir: a.KubeletDir, FS: a.cacheFS, Client: a.cluster.client, Source: a.cluster.source, Metrics: registry, Log: a.Log,
		Keys: a.identity.BucketKeys,
	})
	orphaned := orphan.NewScanner(orphan.ScannerConfig{
		Node: a.Node, Namespace: a.Namespace, HostRoot: a.HostRoot, DefaultPath: filepath.Join(a.StateDir, "backend"), Plane: a.plane,
		Client: a.cluster.client, Source: a.cluster.source, Placements: placements, Backends: backends, Log: a.Log,
	})
	registry.MustRegister(attacher, pacer, cached)
	listener, err := net.Listen("tcp", a.MetricsAddress)
	if err != nil {
		return fmt.Errorf("listening for metrics and probes: %w", err)
	}

	// What a slow CSI call relies on runs until it has ended: the probe that keeps
	// this process alive, the Lease, and the settings of its engine. Nothing waits
	// for the loops that touch backends, since a hung disk can hold them up.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	go a.lease.Renew(background)
	go sender.Run(background)
	go func() {
		// A backend's first probe needs a certificate, and so would a replica there.
		_ = wait.PollUntilContextCancel(background, 50*time.Millisecond, true, func(context.Context) (bool, error) { return a.plane.Credentials().Check() == nil, nil })
		a.backends.Run(background, 4, folders.Reconcile)
	}()
	go prober.Run(background)
	go a.schedules.Run(background, 2, pacer.Reconcile)
	go a.images.Run(background, 4, images.Reconcile)
	go attacher.WatchForIO(background, a.lookAtEngine)
	go (&usage.Workloads{Record: a.record, Cached: placements.Get}).Run(background, a.attached, a.Log.With("loop", "workloads"))

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { a.engines.Run(background, 8, attacher.Reconcile); return nil })
	group.Go(func() error { a.peers.Run(background, 4, a.access.Reconcile); return nil })
	group.Go(func() error { a.requests.Run(background, 4, attacher.ReconcileRequest); return nil })
	group.Go(func() error {
		return placements.Run(background, func(name string) { a.peers.Add(name); a.placementChanged(name); orphaned.PlacementChanged(name) })
	})
	group.Go(func() error {
		return backends.Run(background, func(name string) { a.backendChanged(name); orphaned.BackendChanged(name) })
	})
	group.Go(func() error { return orphaned.Run(background) })
	group.Go(func() error { return a.identity.Run(background, func() { a.lookAtEngines(); cached.LookAtAll() }) })
	group.Go(func() error { return cached.Run(ctx) })
	group.Go(func() error {
		select {
		case <-a.lease.Restored():
			return presence.ErrRestored
		case <-ctx.Done():
			return nil
		}
	})
	group.Go(func() error {
		relay := &extract.Relay{Home: cached.Home, Cluster: a.cluster.client, Node: a.Node, Log: a.Log}
		return a.serveHTTP(background, listener, a.readiness(), relay, registry)
	})
	group.Go(func() error {
		defer stop()
		return volumes.Serve(ctx, a.KubeletDir, registry)
	})
	return group.Wait()
}
