package inventory

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// TenantOf is the namespace of p's claim, with its quotas as they are now.
func TenantOf(ctx context.Context, c client.Reader, p *api.VolumePlacement) (admission.Tenant, error) {
	if p.Spec.Claim == nil {
		return admission.Tenant{}, nil
	}
	var quotas api.QoSQuotaList
	err := c.List(ctx, &quotas, client.InNamespace(p.Spec.Claim.Namespace), client.UnsafeDisableDeepCopy)
	return admission.TenantOf(p.Spec.Claim.Namespace, quotas.Items), err
}

// Confine holds a backend's room, as one volume finds it, to a tenant's allowance.
func Confine(ctx context.Context, c client.Reader, t admission.Tenant, room *placement.Room, backend, volume string) error {
	if t == (admission.Tenant{}) {
		return nil
	}
	var b api.StorageBackend
	if err := c.Get(ctx, kube.Named(backend), &b, client.UnsafeDisableDeepCopy); err != nil {
		return client.IgnoreNotFound(err)
	}
	others, err := OnDeviceOf(ctx, c, &b)
	*room = t.Confine(*room, &b, others, volume)
	return err
}

// ConfineAll is Confine for each of some backends.
func ConfineAll(ctx context.Context, c client.Reader, t admission.Tenant, backends []placement.Backend, volume string) error {
	for i := range backends {
		if err := Confine(ctx, c, t, &backends[i].Room, backends[i].Name, volume); err != nil {
			return err
		}
	}
	return nil
}
