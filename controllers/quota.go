package controllers

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// quotaReconciler enters in a new quota the volumes that came before it. From
// then on admission keeps its ledger.
type quotaReconciler struct {
	cluster
	ledger ledger.Ledger
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosquotas,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosquotas/status,verbs=update

func (r *quotaReconciler) addTo(mgr manager.Manager) error {
	return r.WhileLeading(builder.ControllerManagedBy(mgr).For(&api.QoSQuota{}), 1, r, &api.QoSQuotaList{})
}

func (r *quotaReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	q, err := kube.Find[api.QoSQuota](ctx, r, req.NamespacedName)
	if quota := (ledger.Quota{QoSQuota: q}); q != nil && !quota.Counted() {
		err = r.ledger.Count(ctx, quota)
	}
	return kube.Outcome(0, err)
}

// quotasOf are the quotas of p's namespace. They are the cache's own.
func (c cluster) quotasOf(ctx context.Context, p *api.VolumePlacement) ([]ledger.Quota, error) {
	if p == nil || p.Spec.Claim == nil {
		return nil, nil
	}
	return c.quotas(ctx, client.InNamespace(p.Spec.Claim.Namespace))
}

func (c cluster) quotas(ctx context.Context, which client.ListOption) ([]ledger.Quota, error) {
	var list api.QoSQuotaList
	err := c.List(ctx, &list, which, client.UnsafeDisableDeepCopy)
	quotas := make([]ledger.Quota, len(list.Items))
	for i := range list.Items {
		quotas[i].QoSQuota = &list.Items[i]
	}
	return quotas, err
}

// charge reserves a contract's floors in every quota of p's namespace, or
// returns the refusal.
func (r *placementReconciler) charge(ctx context.Context, p *api.VolumePlacement, contract api.Contract) (*metav1.Condition, error) {
	quotas, err := r.quotasOf(ctx, p)
	if err != nil || admission.Floors(contract) == (placement.Resources{}) {
		return nil, err
	}
	readers := ledger.Readers(p.Spec.Grants)
	if refusal := checkQuotas(quotas, p, contract, readers); refusal != nil {
		return refused(refusal), nil
	}
	for _, q := range quotas {
		if err := r.ledger.Reserve(ctx, q, p, ledger.Charge(contract, readers)); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// checkQuotas returns nil if all quotas let p have a contract's floors for so many readers.
func checkQuotas(quotas []ledger.Quota, p *api.VolumePlacement, contract api.Contract, readers int) *placement.Refusal {
	var refusal *placement.Refusal
	for _, q := range quotas {
		// The cache lists in no fixed order, and the message must not flicker.
		each := q.Without(p.Name).AdmitEach(q.Owed(p).Resources, admission.Floors(contract), max(readers, 1))
		if each != nil && (refusal == nil || each.Message < refusal.Message) {
			refusal = each
		}
	}
	return refusal
}
