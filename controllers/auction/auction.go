// Package auction decides which replica carries the floor of each reader of a
// ReadOnlyMany volume, by the backends' bids. It reads the cache, and writes nothing.
package auction

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/volume"
)

// Run works out p's next grants, and says how soon readers might be better off elsewhere, or zero.
func Run(ctx context.Context, cache client.Reader, p *api.VolumePlacement, replicas volume.Replicas, quotas []ledger.Quota, options hotspot.Config) (grants []api.Grant, again time.Duration, err error) {
	a := auction{
		p: p, contract: inventory.Contract(p, p.Spec.Contract), options: options, quotas: quotas,
		grants: slices.DeleteFunc(slices.Clone(p.Spec.Grants), func(g api.Grant) bool { return g.Refusal != "" }),
	}
	if a.bidders, err = Bidders(ctx, cache, p, replicas, options.Weights); err != nil {
		return nil, 0, err
	}
	if a.backends, err = inventory.Backends(ctx, cache, p, replicas.Where(volume.Replica.Written)); err != nil {
		return nil, 0, err
	}
	a.rehouse()
	if err := a.confine(ctx, cache); err != nil {
		return nil, 0, err
	}
	again = a.rebid()
	a.answer()
	slices.SortFunc(a.grants, func(a, b api.Grant) int { return cmp.Compare(a.Node, b.Node) })
	return a.grants, again, nil
}

// ReadersFit reports whether p's other replicas have room for the readers of one.
func ReadersFit(ctx context.Context, c client.Reader, p *api.VolumePlacement, replicas volume.Replicas, leaving string, options hotspot.Config) (bool, error) {
	bidders, err := Bidders(ctx, c, p, replicas.Without(leaving), options.Weights)
	a := auction{p: p, options: options, bidders: bidders, grants: slices.Clone(p.Spec.Grants)}
	a.rehouse()
	return volume.ReadersOn(a.grants, leaving) == 0, err
}

// An auction works out a volume's next grants. It changes nothing else.
type auction struct {
	p        *api.VolumePlacement
	contract placement.Contract
	options  hotspot.Config
	// bidders take readers, and backends are those that a writer writes to.
	bidders  []Bidder
	backends []placement.Backend
	quotas   []ledger.Quota
	grants   []api.Grant
}

// confine holds what follows to the namespace's allowance. A reader whose replica has gone is not held to it.
func (a *auction) confine(ctx context.Context, cache client.Reader) error {
	tenant, err := inventory.TenantOf(ctx, cache, a.p)
	for i := range a.bidders {
		b := &a.bidders[i]
		err = errors.Join(err, inventory.Confine(ctx, cache, tenant.Attaching(a.p.Spec.Contract, api.AccessRead), &b.room, b.backend.Name, a.p.Name))
	}
	return errors.Join(err, inventory.ConfineAll(ctx, cache, tenant.Attaching(a.p.Spec.Contract, api.AccessWrite), a.backends, a.p.Name))
}

// award returns the winner's name, or "" if no replica has room. Among equal
// bids, that of the reader's own node wins.
func (a *auction) award(node string) string {
	var offers []bidding.Offer
	for _, b := range a.bidders {
		if offer := b.offer(a.p, a.grants); b.backend.Spec.Disk.Node == node {
			offers = slices.Insert(offers, 0, offer)
		} else {
			offers = append(offers, offer)
		}
	}
	if won, ok := a.options.Weights.Award(demandOf(a.p, a.bidders), offers); ok {
		return offers[won].Backend.Name
	}
	return ""
}

func (a *auction) bidder(name string) *Bidder {
	if i := slices.IndexFunc(a.bidders, func(b Bidder) bool { return b.backend.Name == name }); i >= 0 {
		return &a.bidders[i]
	}
	return nil
}

// rehouse finds another replica for the readers of one that is away or leaving.
// Those for which there is none keep what they have.
func (a *auction) rehouse() {
	for i, g := range a.grants {
		if g.Access == api.AccessRead && a.bidder(g.Backend) == nil {
			a.grants[i].Backend = cmp.Or(a.award(g.Node), g.Backend)
		}
	}
}

// rebid takes readers off crowded backends: first one on the destination's node,
// and last one on the source's. It returns how soon to try again, or zero.
func (a *auction) rebid() time.Duration {
	transfers, wait := a.options.Rebid(time.Now(), Load(a.p, a.bidders, a.grants))
	for _, transfer := range transfers {
		from, to := a.bidder(transfer.From), a.bidder(transfer.To)
		if to.offer(a.p, a.grants).Full {
			continue
		}
		rank := map[string]int{to.backend.Spec.Disk.Node: -1, from.backend.Spec.Disk.Node: 1}
		var mover *api.Grant
		for i, g := range a.grants {
			if g.Backend == transfer.From && (mover == nil || rank[g.Node] < rank[mover.Node]) {
				mover = &a.grants[i]
			}
		}
		if mover != nil {
			mover.Backend = transfer.To
		}
	}
	return wait
}

// answer grants or refuses the other requests, the oldest first.
func (a *auction) answer() {
	requests := slices.Clone(a.p.Status.Requests)
	slices.SortStableFunc(requests, func(a, b api.Request) int { return a.Since.Compare(b.Since.Time) })
	for _, request := range requests {
		if slices.ContainsFunc(a.grants, func(g api.Grant) bool { return g.Node == request.Node }) {
			continue
		}
		g := api.Grant{Node: request.Node, ID: request.ID, Access: request.Access, Since: request.Since}
		var refusal *placement.Refusal
		switch {
		case g.Access == api.AccessWrite:
			refusal = a.admitWriter()
		case len(a.bidders) > 0:
			g.Backend, refusal = a.admitReader(g.Node)
		case a.contract.HasFloor():
			g.Reason, g.Refusal = api.ReasonUnavailable, "no in-sync replica is at hand to carry the floor. It goes on once one is."
		default:
			continue
		}
		if refusal != nil {
			g.Reason, g.Refusal = admission.Reason(refusal.Lack), refusal.Message
		}
		a.grants = append(a.grants, g)
	}
}

func (a *auction) admitReader(node string) (string, *placement.Refusal) {
	if refusal := CheckQuotas(a.quotas, a.p, a.p.Spec.Contract, ledger.Readers(a.grants)+1); refusal != nil {
		return "", refusal
	}
	if winner := a.award(node); winner != "" {
		return winner, nil
	}
	var full []placement.Backend
	for _, b := range a.bidders {
		booked := a.contract.Carrying(volume.AttachesOn(a.grants, b.backend.Name)).Booking()
		full = append(full, placement.Backend{Name: b.backend.Name, Room: b.room.With(booked)})
	}
	return "", placement.RefuseAttach(a.contract, full, false)
}

func (a *auction) admitWriter() *placement.Refusal {
	var full []placement.Backend
	everywhere := a.contract
	everywhere.Kept = len(a.backends)
	for _, b := range a.backends {
		room, attaches := b.For(everywhere), volume.AttachesOn(a.grants, b.Name)
		if !room.Admits(a.contract.Carrying(attaches).Booking(), a.contract.Carrying(max(attaches, 1)).Booking()) {
			full = append(full, placement.Backend{Name: b.Name, Room: room})
		}
	}
	if len(full) == 0 {
		return nil
	}
	return placement.RefuseAttach(a.contract, full, true)
}

// CheckQuotas returns nil if all quotas let p have a contract's floors for so many readers.
func CheckQuotas(quotas []ledger.Quota, p *api.VolumePlacement, contract api.Contract, readers int) *placement.Refusal {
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
