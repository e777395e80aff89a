package booking

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/auction"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// QuotasOf are the quotas of p's namespace. They are the cache's own.
func (r *Reserver) QuotasOf(ctx context.Context, p *api.VolumePlacement) ([]ledger.Quota, error) {
	if p == nil || p.Spec.Claim == nil {
		return nil, nil
	}
	var list api.QoSQuotaList
	err := r.List(ctx, &list, client.InNamespace(p.Spec.Claim.Namespace), client.UnsafeDisableDeepCopy)
	quotas := make([]ledger.Quota, len(list.Items))
	for i := range list.Items {
		quotas[i].QoSQuota = &list.Items[i]
	}
	return quotas, err
}

// charge reserves a contract's floors in every quota of p's namespace, or
// returns the refusal.
func (r *Reserver) charge(ctx context.Context, p *api.VolumePlacement, contract api.Contract) (*metav1.Condition, error) {
	quotas, err := r.QuotasOf(ctx, p)
	if err != nil || admission.Floors(contract) == (placement.Resources{}) {
		return nil, err
	}
	readers := ledger.Readers(p.Spec.Grants)
	if refusal := auction.CheckQuotas(quotas, p, contract, readers); refusal != nil {
		return Refused(refusal), nil
	}
	for _, q := range quotas {
		if err := r.Ledger.Reserve(ctx, q, p, ledger.Charge(contract, readers)); err != nil {
			return nil, err
		}
	}
	return nil, nil
}
