package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// A survey is all backends with their ledgers summed up, once for many volumes.
type survey struct {
	taken time.Time
	// backends are the cache's own, and views and prospects are in the same order.
	backends  []api.StorageBackend
	views     []placement.Backend
	prospects []placement.Stay
}

func (c cluster) survey(ctx context.Context) (survey, error) {
	var list api.StorageBackendList
	if err := c.List(ctx, &list, client.UnsafeDisableDeepCopy); err != nil {
		return survey{}, err
	}
	s := survey{taken: time.Now(), backends: list.Items, views: make([]placement.Backend, len(list.Items))}
	for i := range s.backends {
		var err error
		if s.views[i], err = c.locate(ctx, &s.backends[i], ""); err != nil {
			return survey{}, err
		}
		prospect, err := c.prospectOf(ctx, &s.backends[i])
		if err != nil {
			return survey{}, err
		}
		s.prospects = append(s.prospects, prospect)
	}
	return s, nil
}

// destinations are the backends that match p's selector, as its copy would find them.
func (s survey) destinations(p *api.VolumePlacement, contract placement.Contract, weights bidding.Weights) ([]placement.Backend, error) {
	selector, err := admission.Selector(p.Spec.Contract)
	if err != nil {
		return nil, err
	}
	failures := recentFailures(p)
	var matching []placement.Backend
	for i := range s.backends {
		b := &s.backends[i]
		if !admission.Matches(selector, b) {
			continue
		}
		view := offerFor(p, contract, b, s.views[i], weights).On(s.prospects[i])
		if j := slices.IndexFunc(failures, func(f api.FailedCopy) bool { return f.Backend == b.Name }); j >= 0 && view.Unfit != placement.Draining {
			view.Unfit = fmt.Sprintf("failed a copy, as it %s, and is tried again at %s", failures[j].Why, failures[j].RetryAt.UTC().Format(time.RFC3339))
		}
		matching = append(matching, view)
	}
	return matching, nil
}
