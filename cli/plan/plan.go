// Package plan answers what volumes would cost, and why, with the controller's
// policy. It needs no cluster, and at most reads one.
package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/manifest"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Run plans the volumes in some manifests. Only if they have no backend does it call
// withCluster, which connects to a cluster and hands that to its argument.
func Run(ctx context.Context, in manifest.Objects, strategy readplan.Strategy, withCluster func(func(client.Reader) error) error) (Report, error) {
	if len(in.Volumes) == 0 {
		return Report{}, errors.New("the input has no QoSVolume. Add one with -f")
	}
	var notes []string
	if len(in.Backends) == 0 {
		if err := withCluster(func(c client.Reader) (err error) {
			notes, err = AddCluster(ctx, c, &in)
			return err
		}); err != nil {
			return Report{}, fmt.Errorf("the input has no StorageBackend, and the cluster's cannot be read: %w. Or add backends with -f", err)
		}
	}
	report := Make(in, strategy)
	report.Notes = append(notes, report.Notes...)
	return report, nil
}

// Make admits the volumes in order, each into the room that those before it have
// left. It enters their reservations in the input's backends and quotas.
func Make(in manifest.Objects, strategy readplan.Strategy) Report {
	report := Report{Notes: assume(in.Backends)}
	for i := range in.Volumes {
		report.Volumes = append(report.Volumes, admit(in, &in.Volumes[i], strategy))
	}
	return report
}

// assume stands in for what an agent would find out about a disk, and says so.
func assume(backends []api.StorageBackend) (notes []string) {
	var unsized, unrated []string
	for i := range backends {
		b := &backends[i]
		if b.Spec.S3 != nil || len(b.Status.Conditions) > 0 {
			continue
		}
		b.Status.MaxFileSize = cmp.Or(b.Status.MaxFileSize, resource.NewQuantity(1<<60, resource.BinarySI))
		if b.Spec.Capacity == nil && b.Status.Capacity == nil {
			b.Status.Capacity = resource.NewQuantity(1<<60, resource.BinarySI)
			unsized = append(unsized, b.Name)
		}
		if rates := admission.Rates(b); rates.BytesPerSecond == 0 || rates.IOPS == 0 {
			unrated = append(unrated, b.Name)
		}
	}
	note := func(format string, names []string) {
		if len(names) > 5 {
			names = append(names[:5], fmt.Sprintf("and %d more", len(names)-5))
		}
		if len(names) > 0 {
			notes = append(notes, fmt.Sprintf(format, strings.Join(names, ", ")))
		}
	}
	note("no capacity is stated for %s, so any size is taken to fit", unsized)
	note("bandwidth or iops is not stated for %s. A cluster would measure it; here no floor on it fits", unrated)
	return notes
}

func admit(in manifest.Objects, v *api.QoSVolume, strategy readplan.Strategy) Volume {
	result := Volume{Name: v.Name, Namespace: v.Namespace, Replicas: []string{}}
	selector, err := admission.Selector(v.Spec.Contract)
	if err != nil {
		result.Code, result.Reason = api.ReasonInvalidSelector, err.Error()
		return result
	}
	contract := admission.Asked(v.Spec)
	contract.Strategy = strategy
	// A volume that exists has its reservations under its placement's name.
	id := cmp.Or(v.Status.Placement, v.Namespace+"/"+v.Name)

	tenant := admission.TenantOf(v.Namespace, in.Quotas)
	var candidates []placement.Backend
	for i := range in.Backends {
		if b := &in.Backends[i]; admission.Matches(selector, b) {
			view := tenant.Among(b, in.Backends, in.Zones[b.Spec.Disk.Node], id)
			candidates = append(candidates, admission.Offer(b, view, contract, bidding.DefaultWeights()))
		}
	}
	set, refusal := placement.Choose(contract, candidates)
	for i := range in.Quotas {
		if q := &in.Quotas[i]; refusal == nil && q.Namespace == v.Namespace {
			refusal = checkQuota(q, id, contract.Resources)
		}
	}
	if refusal != nil {
		result.Code, result.Reason = admission.Reason(refusal.Lack), refusal.Message
		return result
	}

	slices.SortFunc(set, func(a, b placement.Backend) int { return cmp.Compare(a.Name, b.Name) })
	result.describe(contract, set)
	for i := range in.Backends {
		b := &in.Backends[i]
		b.Status.Reservations = without(b.Status.Reservations, id)
		if slices.Contains(result.Replicas, b.Name) {
			b.Status.Reservations = append(b.Status.Reservations, ledger.Entry(v.Namespace, id, contract.Booking()))
		}
	}
	for i := range in.Quotas {
		if q := &in.Quotas[i]; q.Namespace == v.Namespace {
			q.Status.Reservations = append(without(q.Status.Reservations, id), ledger.Entry(v.Namespace, id, placement.Booking{Resources: contract.Resources}))
		}
	}
	return result
}

func checkQuota(q *api.QoSQuota, id string, floors placement.Resources) *placement.Refusal {
	var old placement.Resources
	if i := slices.IndexFunc(q.Status.Reservations, func(r api.Reservation) bool { return r.Volume == id }); i >= 0 {
		old = admission.Booking(&q.Status.Reservations[i]).Resources
	}
	return admission.Quota(q, id).Admit(old, floors)
}

func without(reservations []api.Reservation, id string) []api.Reservation {
	return slices.DeleteFunc(reservations, func(r api.Reservation) bool { return r.Volume == id })
}

func (v *Volume) describe(c placement.Contract, set []placement.Backend) {
	a := placement.Assess(c, set)
	v.Admitted, v.Availability = true, tidy(100*a.Availability)
	v.ReadCost, v.WriteCost, v.StorageCost, v.MonthlyCost = tidy(a.ReadCost), tidy(a.WriteCost), tidy(a.StorageCost), tidy(a.MonthlyCost)
	for _, b := range set {
		v.Replicas = append(v.Replicas, b.Name)
	}
	if c.Latency.Within == 0 {
		return
	}
	v.ReadPlan = &ReadPlan{Percentile: tidy(100 * a.Plan.Attainment), Within: c.Latency.Within.String(), target: 100 * c.Latency.Fraction}
	for i, share := range []float64{a.Plan.Share, 1 - a.Plan.Share} {
		chain := Chain{Percent: tidy(100 * share)}
		for _, ask := range a.Plan.Chains[i].Asks[:a.Plan.Chains[i].Len] {
			chain.Asks = append(chain.Asks, Ask{Backend: set[ask.Replica].Name, After: ask.After.String()})
		}
		if chain.Percent > 0 {
			v.ReadPlan.Chains = append(v.ReadPlan.Chains, chain)
		}
	}
}

// tidy drops the noise of floating point.
func tidy(x float64) float64 { return math.Round(x*1e12) / 1e12 }
