// Package quota enters in a new QoSQuota the volumes that came before it. From then on
// admission keeps its ledger. It writes only quotas' statuses.
package quota

import (
	"context"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
)

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosquotas,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosquotas/status,verbs=update

// Add has the leader count the new quotas.
func Add(mgr manager.Manager, c kube.Cluster) error {
	count := func(ctx context.Context, q *api.QoSQuota) (_ time.Duration, err error) {
		if quota := (ledger.Quota{QoSQuota: q}); !quota.Counted() {
			err = ledger.Ledger{Live: c.Live, Status: c.Status()}.Count(ctx, quota)
		}
		return 0, err
	}
	return c.WhileLeading(builder.ControllerManagedBy(mgr).For(&api.QoSQuota{}), 1, kube.Each(c, count), &api.QoSQuotaList{})
}
