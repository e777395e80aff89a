// Package quota enters in a new QoSQuota the volumes that came before it. From then on
// admission keeps its ledger. It writes only quotas' statuses.
package quota

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
)

type reconciler struct {
	client.Reader
	ledger ledger.Ledger
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosquotas,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosquotas/status,verbs=update

// Add has the leader count the new quotas.
func Add(mgr manager.Manager, c kube.Cluster) error {
	r := &reconciler{c, ledger.Ledger{Live: c.Live, Status: c.Status()}}
	return c.WhileLeading(builder.ControllerManagedBy(mgr).For(&api.QoSQuota{}), 1, r, &api.QoSQuotaList{})
}

func (r *reconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	q, err := kube.Find[api.QoSQuota](ctx, r, req.NamespacedName)
	if quota := (ledger.Quota{QoSQuota: q}); q != nil && !quota.Counted() {
		err = r.ledger.Count(ctx, quota)
	}
	return kube.Outcome(0, err)
}
