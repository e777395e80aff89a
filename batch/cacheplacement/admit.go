package cacheplacement

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get
// +kubebuilder:rbac:groups="",resources=resourcequotas,verbs=list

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
	if err := homes.Admit(home, namespace); err != nil {
		return kube.Condition(api.ConditionAdmitted, false, api.ReasonNamespaceNotAllowed, err.Error()), nil
	}
	p.Status.HomeUID = home.UID
	return refusal, nil
}

// checkQuota holds a namespace's caches to its requests.storage. Claims are counted
// apart, or a workflow's scratch volumes could keep its own cache out for ever.
func (r *reconciler) checkQuota(ctx context.Context, p *api.CachePlacement) (refusal metav1.Condition, err error) {
	var quotas corev1.ResourceQuotaList
	if err := r.Live.List(ctx, &quotas, client.InNamespace(p.Spec.Namespace)); err != nil || len(quotas.Items) == 0 {
		return refusal, err
	}
	var caches api.CachePlacementList
	if err := r.Live.List(ctx, &caches); err != nil {
		return refusal, err
	}
	var used placement.Bytes
	for i := range caches.Items {
		if other := &caches.Items[i]; other.Spec.Namespace == p.Spec.Namespace && isAdmitted(other) {
			used += placement.Bytes(other.Spec.Size.Value())
		}
	}
	size := placement.Bytes(p.Spec.Size.Value())
	for _, quota := range quotas.Items {
		if hard, set := quota.Spec.Hard[corev1.ResourceRequestsStorage]; set && quota.Spec.ScopeSelector == nil && used+size > placement.Bytes(hard.Value()) {
			return kube.Condition(api.ConditionAdmitted, false, api.ReasonQuotaExceeded, fmt.Sprintf(
				"cannot reserve %v for a cache: ResourceQuota %s has requests.storage %v, and the namespace's other caches take %v. Lower its size, or raise the quota.",
				size, quota.Name, &hard, used)), nil
		}
	}
	return refusal, nil
}
