package controllers

import (
	"context"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// attachesOn is the number of floors that a replica carries. A writer and readers
// never overlap, so one floor serves for both.
func attachesOn(grants []api.Grant, backend string) int {
	return max(readersOn(grants, backend), writers(grants))
}

func readersOn(grants []api.Grant, backend string) int {
	return count(grants, func(g api.Grant) bool { return g.Backend == backend })
}

// writers is one if any writer has been granted its floor.
func writers(grants []api.Grant) int {
	return min(count(grants, func(g api.Grant) bool { return g.Access == api.AccessWrite && g.Refusal == "" }), 1)
}

// waitsForRoom reports whether a grant is a reader's that another replica would help.
func waitsForRoom(g api.Grant) bool {
	return g.Access == api.AccessRead && g.Backend == "" && g.Reason != api.ReasonQuotaExceeded && g.Reason != api.ReasonUnavailable
}

// lacksFloor reports whether a grant is refused, or has lost its backend.
func lacksFloor(g api.Grant) bool { return g.Refusal != "" || waitsForRoom(g) }

func count[T any](all []T, counts func(T) bool) int {
	n := 0
	for _, each := range all {
		if counts(each) {
			n++
		}
	}
	return n
}

// A bidder is a replica that can take readers.
type bidder struct {
	backend *api.StorageBackend
	// room leaves out what the volume has booked.
	room     placement.Room
	meanHold time.Duration
}

// biddersOf are the replicas that are in sync, at hand and staying.
func (c cluster) biddersOf(ctx context.Context, p *api.VolumePlacement, replicas []replica, weights bidding.Weights) ([]bidder, error) {
	var bidders []bidder
	for _, each := range those(replicas, replica.settled) {
		room, err := c.readersRoom(ctx, each.backend, p.Name)
		if err != nil {
			return nil, err
		}
		b := bidder{backend: each.backend, room: room}
		if weights.Occupation > 0 {
			if b.meanHold, err = c.meanHold(ctx, each.backend); err != nil {
				return nil, err
			}
		}
		bidders = append(bidders, b)
	}
	return bidders, nil
}

// meanHold is for how long readers usually keep b's busiest volumes.
func (c cluster) meanHold(ctx context.Context, b *api.StorageBackend) (time.Duration, error) {
	var sum, n time.Duration
	for _, name := range busiestOf(b) {
		var p api.VolumePlacement
		if err := c.Get(ctx, kube.Named(name), &p, client.UnsafeDisableDeepCopy); client.IgnoreNotFound(err) != nil {
			return 0, err
		}
		if p.Spec.HoldSeconds > 0 {
			sum, n = sum+seconds(p.Spec.HoldSeconds), n+1
		}
	}
	return sum / max(n, 1), nil
}

func busiestOf(b *api.StorageBackend) []string {
	var names []string
	if b.Status.Load != nil {
		for _, each := range b.Status.Load.Busiest {
			names = append(names, each.Volume)
		}
	}
	return names
}

// offer is how the replica stands if p has these grants.
func (b bidder) offer(p *api.VolumePlacement, grants []api.Grant) bidding.Offer {
	contract, name := contractOf(p, p.Spec.Contract), b.backend.Name
	booked := contract.Carrying(attachesOn(grants, name)).Booking()
	readers := readersOn(grants, name)
	view := admission.Bidder(b.backend, b.room.With(booked))
	view.MeanHold = b.meanHold
	return bidding.Offer{
		Backend: view,
		Full:    !b.room.Admits(booked, contract.Carrying(readers+1).Booking()),
		Readers: readers,
		Load:    bidding.Load{Reserved: admission.Rate(b.room.Rates, booked.Resources), Measured: admission.Use(b.backend, p.Name)},
	}
}

// demandOf is what each of p's readers asks for. An IOPS floor is worth a
// different bandwidth on each backend, of which this takes the most.
func demandOf(p *api.VolumePlacement, bidders []bidder) bidding.Request {
	request := bidding.Request{Soft: p.Spec.Contract.Admission == api.AdmissionSoft, Hold: seconds(p.Spec.HoldSeconds)}
	for _, b := range bidders {
		request.Floor = max(request.Floor, admission.Rate(b.room.Rates, admission.Floors(p.Spec.Contract)))
	}
	return request
}

// loadOf is p, with these grants, as the shedding policy sees it. It allows everything.
func loadOf(p *api.VolumePlacement, bidders []bidder, grants []api.Grant) hotspot.Volume {
	history := p.Spec.History
	v := hotspot.Volume{
		Name:     p.Name,
		ReadOnly: p.Spec.ReadOnlyMany && writers(grants) == 0,
		Request:  demandOf(p, bidders),
		Waiting:  count(grants, waitsForRoom),
		Min:      copiesOf(p),
		Max:      contractOf(p, p.Spec.Contract).MaxReplicas,
		Memory:   hotspot.Memory{ColdSince: timeOf(history.ColdSince), ChangedAt: timeOf(history.ChangedAt), Backoff: seconds(history.PatienceSeconds)},
	}
	for _, b := range bidders {
		v.Replicas = append(v.Replicas, b.offer(p, grants))
	}
	for _, each := range p.Spec.Replicas {
		// The removal of an image waits for its node, and holds nothing else up.
		if !unwanted(p, each) && !slices.ContainsFunc(bidders, func(b bidder) bool { return b.backend.Name == each.Backend }) {
			v.Unsettled = append(v.Unsettled, each.Backend)
		}
	}
	return v
}

func remember(p *api.VolumePlacement, m hotspot.Memory) {
	history := &p.Spec.History
	history.ColdSince, history.ChangedAt, history.PatienceSeconds = stamp(m.ColdSince), stamp(m.ChangedAt), int64(m.Backoff/time.Second)
}

func seconds(n int64) time.Duration { return time.Duration(n) * time.Second }

func timeOf(t *metav1.Time) time.Time {
	if t == nil {
		return time.Time{}
	}
	return t.Time
}

// stamp is a time as the API keeps it, or nil for the zero time.
func stamp(t time.Time) *metav1.Time {
	if t.IsZero() {
		return nil
	}
	return &metav1.Time{Time: t.Truncate(time.Second)}
}
