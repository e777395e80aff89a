package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// releaseGrants takes back the grants whose requests have gone, and those on
// replicas that are given up. It takes no room.
func releaseGrants(p *api.VolumePlacement) {
	p.Spec.Grants = slices.DeleteFunc(p.Spec.Grants, func(g api.Grant) bool {
		asked := slices.ContainsFunc(p.Status.Requests, func(r api.Request) bool { return r.Node == g.Node && r.ID == g.ID && r.Access == g.Access })
		if !asked && g.Access == api.AccessRead && g.Refusal == "" {
			p.Spec.HoldSeconds = int64(bidding.UsualHold(seconds(p.Spec.HoldSeconds), time.Since(g.Since.Time)) / time.Second)
		}
		return !asked
	})
	for i, g := range p.Spec.Grants {
		if at := locationOf(p, g.Backend); at == nil || at.Retiring {
			p.Spec.Grants[i].Backend = ""
		}
	}
}

// grant answers p's requests, and sends readers to where they are better off.
// The floors that this adds count only once p has been written.
func (r *placementReconciler) grant(ctx context.Context, p *api.VolumePlacement, replicas []replica, v *verdict) error {
	if len(p.Status.Requests) == 0 || kube.Deleting(p) {
		return nil
	}
	bidders, err := r.biddersOf(ctx, p, replicas, r.moves.Weights)
	if err != nil {
		return err
	}
	quotas, err := r.quotasOf(ctx, p)
	if err != nil {
		return err
	}
	a := auction{
		p: p, contract: contractOf(p, p.Spec.Contract), options: r.moves, bidders: bidders, quotas: quotas,
		replicas: those(replicas, func(each replica) bool { return !each.Retiring && each.backend != nil }),
		grants:   slices.DeleteFunc(slices.Clone(p.Spec.Grants), func(g api.Grant) bool { return g.Refusal != "" }),
	}
	if a.backends, err = r.backendsOf(ctx, p, a.replicas); err != nil {
		return err
	}
	a.rehouse()
	v.again = kube.Sooner(v.again, a.rebid())
	a.answer()

	if a.contract.HasFloor() {
		if err := r.reserveGrants(ctx, p, a); err != nil {
			return err
		}
	}
	slices.SortFunc(a.grants, func(a, b api.Grant) int { return cmp.Compare(a.Node, b.Node) })
	p.Spec.Grants = a.grants
	return nil
}

func (r *placementReconciler) reserveGrants(ctx context.Context, p *api.VolumePlacement, a auction) error {
	if readers := ledger.Readers(a.grants); readers > max(ledger.Readers(p.Spec.Grants), 1) {
		for _, q := range a.quotas {
			if err := r.ledger.Reserve(ctx, q, p, ledger.Charge(p.Spec.Contract, readers)); err != nil {
				return err
			}
		}
	}
	for _, each := range a.replicas {
		if attaches := attachesOn(a.grants, each.Backend); attaches > attachesOn(p.Spec.Grants, each.Backend) {
			if err := r.ledger.Reserve(ctx, ledger.Backend{StorageBackend: each.backend}, p, a.contract.Carrying(attaches).Booking()); err != nil {
				return err
			}
		}
	}
	return nil
}

// An auction works out a volume's next grants. It changes nothing else.
type auction struct {
	p        *api.VolumePlacement
	contract placement.Contract
	options  MoveOptions
	// replicas are those that a writer writes to, and bidders those that take readers.
	replicas []replica
	bidders  []bidder
	// backends are those of the replicas.
	backends []placement.Backend
	quotas   []ledger.Quota
	grants   []api.Grant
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

func (a *auction) bidder(name string) *bidder {
	if i := slices.IndexFunc(a.bidders, func(b bidder) bool { return b.backend.Name == name }); i >= 0 {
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
	transfers, wait := a.options.Rebid(time.Now(), loadOf(a.p, a.bidders, a.grants))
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
	if refusal := checkQuotas(a.quotas, a.p, a.p.Spec.Contract, ledger.Readers(a.grants)+1); refusal != nil {
		return "", refusal
	}
	if winner := a.award(node); winner != "" {
		return winner, nil
	}
	var full []placement.Backend
	for _, b := range a.bidders {
		booked := a.contract.Carrying(attachesOn(a.grants, b.backend.Name)).Booking()
		full = append(full, placement.Backend{Name: b.backend.Name, Room: b.room.With(booked)})
	}
	return "", placement.RefuseAttach(a.contract, full, false)
}

func (a *auction) admitWriter() *placement.Refusal {
	var full []placement.Backend
	everywhere := a.contract
	everywhere.Kept = len(a.backends)
	for _, b := range a.backends {
		room, attaches := b.For(everywhere), attachesOn(a.grants, b.Name)
		if !room.Admits(a.contract.Carrying(attaches).Booking(), a.contract.Carrying(max(attaches, 1)).Booking()) {
			full = append(full, placement.Backend{Name: b.Name, Room: room})
		}
	}
	if len(full) == 0 {
		return nil
	}
	return placement.RefuseAttach(a.contract, full, true)
}
