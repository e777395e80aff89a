package agent_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/sluice-storage/sluice/controllers/certificates" //nolint:depguard // No stand-in could show that the two halves agree.
	"github.com/sluice-storage/sluice/controllers/entitlement"  //nolint:depguard // As above.
	"github.com/sluice-storage/sluice/controllers/index"        //nolint:depguard // As above.
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
)

const namespace = apitest.Namespace

var cluster *apitest.Server

// Every agent has its node's token, under the chart's roles and policies.
func TestMain(m *testing.M) {
	var err error
	code := 1
	if cluster, err = apitest.Start(); err == nil {
		ctx, stop := context.WithCancel(context.Background())
		leases := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: corev1.NamespaceNodeLease}}
		_ = cluster.Create(ctx, leases) // The server may have made it by now.
		if err = errors.Join(cluster.ConfineAgents(ctx), startEntitling(ctx)); err == nil {
			code = m.Run()
		}
		stop()
		err = errors.Join(err, cluster.Stop())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "the test API server:", err)
		code = 1
	}
	os.Exit(code)
}

// startEntitling runs the part of the controller that says what a node may reach. The tests play the rest.
func startEntitling(ctx context.Context) error {
	mgr, err := manager.New(cluster.Controller, manager.Options{Scheme: cluster.Scheme(), Metrics: metricsserver.Options{BindAddress: "0"}})
	if err != nil {
		return err
	}
	c := kube.Cluster{
		Client: mgr.GetClient(), Live: mgr.GetAPIReader(), Events: mgr.GetEventRecorder("sluice-controller"), Namespace: namespace,
		Member: ownership.New(kubernetes.NewForConfigOrDie(cluster.Controller), namespace, "only", 2*time.Second),
	}
	if err := errors.Join(index.AddShared(ctx, mgr), mgr.Add(c.Member), mgr.Add(certificates.New(c)), entitlement.Add(ctx, mgr, c)); err != nil {
		return err
	}
	go func() {
		if err := mgr.Start(ctx); ctx.Err() == nil {
			panic(err)
		}
	}()
	return nil
}
