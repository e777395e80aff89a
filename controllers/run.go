// Package controllers holds Sluice's reconcilers: admission, replacement, the
// pairing of QoSVolumes with claims, backends and certificates.
package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/kubernetes"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	ctrlconfig "sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/metrics"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/cacheplacement"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/batch/workflow"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/ownership"
)

// Options sets up the reconcilers.
type Options struct {
	// Namespace is Sluice's own, which holds its Leases and Secrets.
	Namespace string
	// Name tells this replica from the others, and should outlast a restart.
	Name string
	// ReplaceAfter is how long a replica may be out of service before it is replaced.
	ReplaceAfter time.Duration
	// Moves is DefaultMoveOptions if it is left out.
	Moves MoveOptions
	// DefaultBackends gives each node that has an agent a backend of its name.
	DefaultBackends bool
	// Image is Sluice's own, and AgentPort is the agents' metrics port. The pods
	// that extract a Workflow's files run the one and call the other.
	Image     string
	AgentPort uint16
	// MetricsAddress and ProbeAddress are where to listen. "0" turns one off.
	MetricsAddress, ProbeAddress string
}

// beat is the pause between a replica's signs of life to its peers.
const beat = 2 * time.Second

// pacing is how soon a backend or a replica that has failed is found out, and a
// cordoned node let go.
type pacing struct{ agentTimeout, pingEvery, beat, settle time.Duration }

// Run reconciles this replica's part until ctx ends. It outlasts the loss of the
// lead and of the API server, but not a restore of etcd.
func Run(ctx context.Context, config *rest.Config, options Options) error {
	reinstater, err := newReinstater(config, options.Namespace)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go reinstater.run(ctx, reinstateEvery)
	if err := awaitAPI(ctx, config); err != nil {
		return nil // only the end of ctx stops the wait
	}
	mgr, c, err := newManager(ctx, config, options, pacing{liveness.AbsentAfter, pingEvery, beat, guardSettle})
	if err != nil {
		return err
	}
	if err := mgr.Add(manager.RunnableFunc(func(ctx context.Context) error {
		return endAtRestore(ctx, c.Live, options.Namespace, lookForRestore)
	})); err != nil {
		return err
	}
	certificates := newCertificates(c, options.Namespace)
	if err := mgr.Add(certificates); err != nil {
		return err
	}
	for _, collector := range []prometheus.Collector{stateCollector{c, c.Member}, certificates.expiry} {
		if err := metrics.Registry.Register(collector); err != nil {
			return fmt.Errorf("registering metrics: %w", err)
		}
		defer metrics.Registry.Unregister(collector)
	}
	return errors.Join(mgr.Start(ctx), c.seatSuccessor(ctx, options.Namespace, options.Name))
}

// awaitAPI waits until the CRDs are served. To exit instead would leave the
// controller in the kubelet's back-off long after an outage has ended.
func awaitAPI(ctx context.Context, config *rest.Config) error {
	return wait.PollUntilContextCancel(ctx, time.Second, true, func(ctx context.Context) (bool, error) {
		c, err := newClient(config)
		for _, list := range []client.ObjectList{
			&api.StorageBackendList{}, &api.VolumePlacementList{}, &api.QoSVolumeList{}, &api.QoSQuotaList{},
			&api.WorkflowList{}, &api.CachePlacementList{}, &api.HomeServerList{}, &api.OrphanedImageList{},
		} {
			if err == nil {
				err = c.List(ctx, list, client.Limit(1))
			}
		}
		if err != nil {
			log.FromContext(ctx).Info("Waiting for the API server to serve Sluice's types", "error", err)
		}
		return err == nil, nil
	})
}

func newScheme() (*runtime.Scheme, error) {
	scheme := runtime.NewScheme()
	return scheme, errors.Join(clientgoscheme.AddToScheme(scheme), api.AddToScheme(scheme))
}

func newClient(config *rest.Config) (client.Client, error) {
	scheme, err := newScheme()
	if err != nil {
		return nil, err
	}
	return client.New(config, client.Options{Scheme: scheme})
}

// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=sluice-system,resources=leases,verbs=create;patch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=sluice-system,resources=leases,resourceNames=sluice-controller,verbs=update
// +kubebuilder:rbac:groups="";events.k8s.io,resources=events,verbs=create;patch

// newManager sets up one replica with all its reconcilers.
func newManager(ctx context.Context, config *rest.Config, options Options, pace pacing) (manager.Manager, cluster, error) {
	scheme, err := newScheme()
	if err != nil {
		return nil, cluster{}, err
	}
	mgr, err := manager.New(config, manager.Options{
		Scheme: scheme,
		Cache:  cacheOptions(options.Namespace),
		// To give up on the API server would put the controller in the kubelet's back-off.
		Controller:             ctrlconfig.Controller{SkipNameValidation: new(true), CacheSyncTimeout: math.MaxInt64},
		Metrics:                metricsserver.Options{BindAddress: options.MetricsAddress},
		HealthProbeBindAddress: options.ProbeAddress,
	})
	if err != nil {
		return nil, cluster{}, fmt.Errorf("setting up the controller: %w", err)
	}
	clientset, err := kubernetes.NewForConfigAndClient(config, mgr.GetHTTPClient())
	if err != nil {
		return nil, cluster{}, fmt.Errorf("setting up the controller: %w", err)
	}
	c := cluster{
		Cluster: kube.Cluster{
			Client: mgr.GetClient(),
			Live:   mgr.GetAPIReader(),
			Events: mgr.GetEventRecorder("sluice-controller"),
			Member: ownership.New(clientset, options.Namespace, options.Name, pace.beat),
		},
		agents: liveness.NewMonitor(liveness.NewDetector(mgr.GetAPIReader(), options.Namespace, time.Now), mgr.GetCache(), pace.agentTimeout),
	}
	return mgr, c, errors.Join(
		addIndexes(ctx, mgr.GetFieldIndexer()),
		// It starts once the cache is full, so a replica gets no shards before it can serve them.
		mgr.Add(c.Member),
		mgr.Add(c.agents),
		addReconcilers(mgr, c, options, pace),
		workflow.Add(ctx, mgr, c.Cluster, workflow.Config{Namespace: options.Namespace, Image: options.Image, AgentPort: options.AgentPort, Tick: 2 * time.Second}),
		addOrphans(ctx, mgr, c, options.Namespace),
		mgr.AddHealthzCheck("ping", healthz.Ping),
		mgr.AddReadyzCheck("cache", cacheFilled(mgr.GetCache())),
	)
}

func addReconcilers(mgr manager.Manager, c cluster, options Options, pace pacing) error {
	books := ledger.Ledger{Live: c.Live, Status: c.Status()}
	moves := cmp.Or(options.Moves, DefaultMoveOptions())
	return errors.Join(
		(&placementReconciler{
			cluster: c, ledger: books, namespace: options.Namespace, replaceAfter: options.ReplaceAfter, moves: moves,
		}).addTo(mgr),
		(&moveReconciler{cluster: c, options: moves}).addTo(mgr),
		(&quotaReconciler{c, books}).addTo(mgr),
		(&claimReconciler{c}).addTo(mgr),
		(&abandonedReconciler{c}).addTo(mgr),
		(&removalReconciler{c, options.Namespace, 15 * pace.beat}).addTo(mgr),
		(&guardReconciler{cluster: c, namespace: options.Namespace, settle: pace.settle}).addTo(mgr),
		(&backendReconciler{cluster: c, namespace: options.Namespace}).addTo(mgr),
		(&bucketReconciler{cluster: c, namespace: options.Namespace, pingEvery: pace.pingEvery}).addTo(mgr),
		(&bucketImageReconciler{cluster: c, namespace: options.Namespace}).addTo(mgr),
		cacheplacement.Add(mgr, c.Cluster, options.ReplaceAfter),
		homes.Add(mgr, bucketkeys.Publisher{Cluster: c.Cluster, Namespace: options.Namespace}, pace.pingEvery),
		(&nodeReconciler{cluster: c, namespace: options.Namespace, defaultBackends: options.DefaultBackends}).addTo(mgr),
	)
}

func cacheFilled(c cache.Cache) healthz.Checker {
	return func(req *http.Request) error {
		if !c.WaitForCacheSync(req.Context()) {
			return errors.New("the cache is still being filled")
		}
		return nil
	}
}
