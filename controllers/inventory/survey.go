package inventory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// A Survey is all backends with their ledgers summed up, once for many volumes.
type Survey struct {
	Taken time.Time
	// Backends are the cache's own, and Views and prospects are in the same order.
	Backends  []api.StorageBackend
	Views     []placement.Backend
	prospects []placement.Stay
	quotas    []api.QoSQuota
	confined  bool
}

// TakeSurvey reads all backends from the cache.
func TakeSurvey(ctx context.Context, c client.Reader) (Survey, error) {
	var list api.StorageBackendList
	var quotas api.QoSQuotaList
	if err := errors.Join(c.List(ctx, &list, client.UnsafeDisableDeepCopy), c.List(ctx, &quotas, client.UnsafeDisableDeepCopy)); err != nil {
		return Survey{}, err
	}
	s := Survey{Taken: time.Now(), Backends: list.Items, Views: make([]placement.Backend, len(list.Items)), quotas: quotas.Items}
	for i := range s.Backends {
		var err error
		if s.Views[i], err = Locate(ctx, c, &s.Backends[i], ""); err != nil {
			return Survey{}, err
		}
		prospect, err := Prospect(ctx, c, &s.Backends[i])
		if err != nil {
			return Survey{}, err
		}
		s.prospects = append(s.prospects, prospect)
	}
	return s, nil
}

// Confined is s for copies that a tenant's own load can bring about, and that so keep to its allowance.
func (s Survey) Confined() Survey {
	s.confined = true
	return s
}

// Destinations are the backends that match p's selector, as its copy would find them.
func (s Survey) Destinations(p *api.VolumePlacement, contract placement.Contract, weights bidding.Weights) ([]placement.Backend, error) {
	selector, err := admission.Selector(p.Spec.Contract)
	if err != nil {
		return nil, err
	}
	var tenant admission.Tenant
	if s.confined && p.Spec.Claim != nil {
		tenant = admission.TenantOf(p.Spec.Claim.Namespace, s.quotas)
	}
	failures := RecentFailures(p)
	var matching []placement.Backend
	for i := range s.Backends {
		b := &s.Backends[i]
		if !admission.Matches(selector, b) {
			continue
		}
		view := s.Views[i]
		if contract.HasFloor() {
			view.Room = tenant.Confine(view.Room, b, s.Backends, p.Name)
		}
		view = Offer(p, contract, b, view, weights).On(s.prospects[i])
		if j := slices.IndexFunc(failures, func(f api.FailedCopy) bool { return f.Backend == b.Name }); j >= 0 && view.Unfit != placement.Draining {
			view.Unfit = fmt.Sprintf("failed a copy, as it %s, and is tried again at %s", failures[j].Why, failures[j].RetryAt.UTC().Format(time.RFC3339))
		}
		matching = append(matching, view)
	}
	return matching, nil
}

// RecentFailures are the failed copies whose destinations are still passed over for p.
func RecentFailures(p *api.VolumePlacement) []api.FailedCopy {
	return slices.DeleteFunc(slices.Clone(p.Spec.History.Failures), func(f api.FailedCopy) bool { return time.Now().After(f.RetryAt.Time) })
}
