// Package controllers runs the controller. It only wires up the reconcilers, which
// have a package each:
//
//	claim         pairs QoSVolumes with claims
//	placement     admits volumes, and replaces and moves their replicas
//	move          orders moves off backends that are crowded or draining
//	quota         counts the volumes that came before a quota
//	removal       deletes abandoned placements, and undoes deletions that must not erase data
//	recovery      saves in each placement what `sluice recover` needs
//	orphans       tracks images that no volume accounts for
//	backend       says whether each backend is Ready
//	bucket        probes S3 backends, and makes and removes their images
//	node          gives each node its default backend
//	drain         holds a node's drain while it has the last copy of anything
//	rollout       replaces agents and keepers in an order that keeps volumes up
//	entitlement   says what each node may reach
//	certificates  renews the authority that vouches for the nodes
//
// They read the cache through index and inventory, and share auction and accounting.
// Those of workflows and caches are under batch.
package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/go-logr/logr"
	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	ctrlconfig "sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	ctrlmetrics "sigs.k8s.io/controller-runtime/pkg/metrics"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/cacheplacement"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/batch/workflow"
	"github.com/sluice-storage/sluice/controllers/backend"
	"github.com/sluice-storage/sluice/controllers/bucket"
	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/controllers/claim"
	"github.com/sluice-storage/sluice/controllers/drain"
	"github.com/sluice-storage/sluice/controllers/entitlement"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/metrics"
	"github.com/sluice-storage/sluice/controllers/move"
	"github.com/sluice-storage/sluice/controllers/node"
	"github.com/sluice-storage/sluice/controllers/orphans"
	"github.com/sluice-storage/sluice/controllers/placement"
	"github.com/sluice-storage/sluice/controllers/quota"
	"github.com/sluice-storage/sluice/controllers/recovery"
	"github.com/sluice-storage/sluice/controllers/removal"
	"github.com/sluice-storage/sluice/controllers/rollout"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/metricsauth"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/volume"
	"github.com/sluice-storage/sluice/internal/webidentity"
)

// Options sets up the reconcilers.
type Options struct {
	// Namespace is Sluice's own, which holds its Leases and Secrets.
	Namespace string
	// Name tells this replica from the others, and should outlast a restart.
	Name string
	// ReplaceAfter is how long a replica may be out of service before it is replaced.
	ReplaceAfter time.Duration
	// Moves is move.DefaultOptions if it is left out.
	Moves move.Options
	// DefaultBackends gives each node that has an agent a backend of its name.
	DefaultBackends bool
	// Image is Sluice's own, and AgentPort is the agents' metrics port. The pods
	// that extract a Workflow's files run the one and call the other.
	Image     string
	AgentPort uint16
	// STS is where the roles that buckets ask for are assumed.
	STS webidentity.STS
	// MetricsAddress and ProbeAddress are where to listen. "0" turns one off.
	MetricsAddress, ProbeAddress string
}

const (
	// beat is the pause between a replica's signs of life to its peers.
	beat = 2 * time.Second
	// pingEvery is the pause between probes of a bucket.
	pingEvery = 10 * time.Second
	// guardSettle is how long a node that is being drained must stay safe.
	guardSettle = 2 * time.Second
	// reinstateEvery is the pause between looks for CRDs that are missing.
	reinstateEvery = 3 * time.Second
)

// pacing is how soon a backend or a replica that has failed is found out, and a
// cordoned node let go.
type pacing struct{ agentTimeout, pingEvery, beat, settle time.Duration }

// Run reconciles this replica's part until ctx ends. It outlasts the loss of the
// lead and of the API server, but not a restore of etcd.
func Run(ctx context.Context, config *rest.Config, options Options) error {
	reinstater, err := removal.NewReinstater(config, options.Namespace)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go reinstater.Run(ctx, reinstateEvery)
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
	renewer := certificates.New(c)
	if err := mgr.Add(renewer); err != nil {
		return err
	}
	for _, collector := range []prometheus.Collector{metrics.Collector{Cache: c, Member: c.Member}, renewer} {
		if err := ctrlmetrics.Registry.Register(collector); err != nil {
			return fmt.Errorf("registering metrics: %w", err)
		}
		defer ctrlmetrics.Registry.Unregister(collector)
	}
	return errors.Join(mgr.Start(ctx), drain.ScheduleSuccessor(ctx, c, options.Name))
}

// awaitAPI waits until the CRDs are served. To exit instead would leave the
// controller in the kubelet's back-off long after an outage has ended.
func awaitAPI(ctx context.Context, config *rest.Config) error {
	return wait.PollUntilContextCancel(ctx, time.Second, true, func(ctx context.Context) (bool, error) {
		c, err := kube.NewClient(config)
		for _, list := range []client.ObjectList{
			&api.StorageBackendList{}, &api.VolumePlacementList{}, &api.QoSVolumeList{}, &api.QoSQuotaList{},
			&api.WorkflowList{}, &api.CachePlacementList{}, &api.HomeServerList{}, &api.OrphanedImageList{}, &api.NodeIdentityList{},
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

// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=sluice-system,resources=leases,verbs=create;patch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=sluice-system,resources=leases,resourceNames=sluice-controller,verbs=update
// +kubebuilder:rbac:groups="";events.k8s.io,resources=events,verbs=create;patch
// +kubebuilder:rbac:groups=authentication.k8s.io,resources=tokenreviews,verbs=create
// +kubebuilder:rbac:groups=authorization.k8s.io,resources=subjectaccessreviews,verbs=create

// newManager sets up one replica with all its reconcilers.
func newManager(ctx context.Context, config *rest.Config, options Options, pace pacing) (manager.Manager, kube.Cluster, error) {
	scheme, err := kube.NewScheme()
	if err != nil {
		return nil, kube.Cluster{}, err
	}
	mgr, err := manager.New(config, manager.Options{
		Scheme: scheme,
		Cache:  cacheOptions(options.Namespace),
		// To give up on the API server would put the controller in the kubelet's back-off.
		Controller:             ctrlconfig.Controller{SkipNameValidation: new(true), CacheSyncTimeout: math.MaxInt64},
		Metrics:                metricsserver.Options{BindAddress: options.MetricsAddress, SecureServing: true, FilterProvider: guardMetrics},
		HealthProbeBindAddress: options.ProbeAddress,
	})
	if err != nil {
		return nil, kube.Cluster{}, fmt.Errorf("setting up the controller: %w", err)
	}
	clientset, err := kubernetes.NewForConfigAndClient(config, mgr.GetHTTPClient())
	if err != nil {
		return nil, kube.Cluster{}, fmt.Errorf("setting up the controller: %w", err)
	}
	recorder, err := newRecorder(mgr, clientset)
	if err != nil {
		return nil, kube.Cluster{}, fmt.Errorf("setting up the controller: %w", err)
	}
	c := kube.Cluster{
		Client:    mgr.GetClient(),
		Live:      mgr.GetAPIReader(),
		Events:    recorder,
		Member:    ownership.New(clientset, options.Namespace, options.Name, pace.beat),
		Namespace: options.Namespace,
	}
	return mgr, c, errors.Join(
		index.AddShared(ctx, mgr),
		// It starts once the cache is full, so a replica gets no shards before it can serve them.
		mgr.Add(c.Member),
		addReconcilers(ctx, mgr, c, options, pace),
		mgr.AddHealthzCheck("ping", healthz.Ping),
		mgr.AddReadyzCheck("cache", cacheFilled(mgr.GetCache())),
	)
}

func addReconcilers(ctx context.Context, mgr manager.Manager, c kube.Cluster, options Options, pace pacing) error {
	moves := cmp.Or(options.Moves, move.DefaultOptions())
	agents := liveness.NewMonitor(liveness.NewDetector(c.Live, c.Namespace, time.Now), mgr.GetCache(), pace.agentTimeout)
	sessions := webidentity.NewSessions(options.STS)
	timeouts := volume.Timeouts{Replace: options.ReplaceAfter, MoveTarget: moves.GiveUpAfter}
	return errors.Join(
		mgr.Add(agents),
		claim.Add(mgr, c),
		placement.Add(ctx, mgr, c, agents, timeouts, moves.Config),
		entitlement.Add(ctx, mgr, c),
		move.Add(ctx, mgr, c, moves),
		quota.Add(mgr, c),
		removal.Add(mgr, c, 15*pace.beat),
		recovery.Add(mgr, c),
		orphans.Add(ctx, mgr, c),
		backend.Add(ctx, mgr, c, agents),
		bucket.Add(mgr, c, sessions, pace.pingEvery),
		node.Add(mgr, c, options.DefaultBackends),
		drain.Add(mgr, c, agents, pace.settle),
		rollout.Add(mgr, c),
		workflow.Add(ctx, mgr, c, workflow.Config{Image: options.Image, AgentPort: options.AgentPort, Tick: 2 * time.Second}),
		cacheplacement.Add(mgr, c, options.ReplaceAfter),
		homes.Add(mgr, c, sessions, pace.pingEvery),
	)
}

func guardMetrics(config *rest.Config, _ *http.Client) (metricsserver.Filter, error) {
	return func(_ logr.Logger, metrics http.Handler) (http.Handler, error) {
		return metricsauth.Guard(config, metrics)
	}, nil
}

func cacheFilled(c cache.Cache) healthz.Checker {
	return func(req *http.Request) error {
		if !c.WaitForCacheSync(req.Context()) {
			return errors.New("the cache is still being filled")
		}
		return nil
	}
}
