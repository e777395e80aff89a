package cacheplacement

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/storagequota"
)

// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get
// +kubebuilder:rbac:groups="",resources=resourcequotas,verbs=list;watch

func isAdmitted(p *api.CachePlacement) bool {
	return meta.IsStatusConditionTrue(p.Status.Conditions, api.ConditionAdmitted)
}

// checkHome notes in p the home that admits it, and returns the zero condition if there is one.
func (r *reconciler) checkHome(ctx context.Context, p *api.CachePlacement) (refusal metav1.Condition, err error) {
	p.Status.HomeUID = ""
	home, err := kube.Find[api.HomeServer](ctx, r.Live, kube.Named(p.Spec.Home))
	if home == nil {
		return kube.Condition(api.ConditionAdmitted, false, api.ReasonHomeMissing, fmt.Sprintf("there is no HomeServer named %s", p.Spec.Home)), err
	}
	namespace, err := kube.Find[corev1.Namespace](ctx, r.Live, kube.Named(p.Spec.Namespace))
	if namespace == nil {
		return kube.Condition(api.ConditionAdmitted, false, api.ReasonNamespaceNotAllowed, fmt.Sprintf("there is no namespace named %s", p.Spec.Namespace)), err
	}
	if err := homes.MayRead(home, namespace); err != nil {
		return kube.Condition(api.ConditionAdmitted, false, api.ReasonNamespaceNotAllowed, err.Error()), nil
	}
	p.Status.HomeUID = home.UID
	return refusal, nil
}

// checkQuota returns the zero condition if the cache fits in its namespace's storage quota.
func (r *reconciler) checkQuota(ctx context.Context, p *api.CachePlacement) (refusal metav1.Condition, err error) {
	why, err := storagequota.Counter{Namespace: p.Spec.Namespace, Cache: r, Live: r.Live}.CheckCache(ctx, p)
	if why != "" {
		refusal = kube.Condition(api.ConditionAdmitted, false, api.ReasonQuotaExceeded, fmt.Sprintf("cannot reserve %v for a cache: %s", &p.Spec.Size, why))
	}
	return refusal, err
}
