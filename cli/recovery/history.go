package recovery

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/agent/orphan"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// replica is an image that remembers something.
type replica struct {
	*api.OrphanedImage
	lineage.Replica
	atHand bool
}

func replicaOf(o *api.OrphanedImage, atHand bool) replica {
	return replica{o, orphan.Memory(o), atHand}
}

func (r replica) backend() string { return r.Status.Backend }

// told reports whether an engine has given it a set to remember.
func (r replica) told() bool { return len(r.Members) > 0 }

// sameAs is true only of two that hold the same bytes.
func (r replica) sameAs(other replica) bool {
	return r.OrphanedImage == other.OrphanedImage || r.Status.Digest != "" && r.Status.Digest == other.Status.Digest
}

func filter[T any](all []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(each T) bool { return !keep(each) })
}

func backendsOf(replicas []replica) string {
	var names []string
	for _, r := range replicas {
		names = append(names, r.backend())
	}
	return strings.Join(names, ", ")
}

// history says which of a volume's replicas have its data.
type history struct {
	// replicas make the record, in this order. losers may hold writes that it lacks, and are kept apart.
	replicas, losers []replica
	// first is the in-sync set, if none of them remembers one.
	first []api.Member
	// doubt says why this is a guess, which takes a person's word. It is empty if it is none.
	doubt string
}

// judge orders the replicas of one volume. listed are the backends that are known to have had one.
// preferred is the backend whose replica is to win where they cannot be ordered, or is empty.
func judge(replicas []replica, listed []string, preferred string) history {
	replicas = slices.Clone(replicas)
	slices.SortStableFunc(replicas, func(a, b replica) int {
		return cmp.Or(cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(b.Status.StoredBytes, a.Status.StoredBytes), strings.Compare(a.backend(), b.backend()))
	})
	// In the midst of an upgrade, one that remembers nothing may have gone on without those that do.
	if told := filter(replicas, replica.told); len(told) > 0 && !slices.ContainsFunc(replicas, func(r replica) bool {
		return !r.told() && !r.Status.Blank && r.Epoch >= told[0].Epoch && !r.sameAs(told[0])
	}) {
		return byLineage(replicas, preferred)
	}
	if set := describedSet(replicas); set != nil {
		return history{replicas: replicas, first: set}
	}
	return byEpoch(replicas, listed, preferred)
}

func pick(candidates []replica, preferred string) replica {
	return candidates[max(slices.IndexFunc(candidates, func(r replica) bool { return r.backend() == preferred }), 0)]
}

func byLineage(replicas []replica, preferred string) (h history) {
	// A branch has served nothing if one of its own members is on another.
	ends := filter(replicas, func(r replica) bool {
		return r.Has(r.ID) && !slices.ContainsFunc(replicas, func(other replica) bool {
			order := other.Against(r.Lineage)
			return order == lineage.Later && other.Has(other.ID) || order == lineage.Forked && r.Has(other.ID)
		})
	})
	if len(ends) == 0 {
		ends = filter(replicas, replica.told)
	}
	winner := pick(ends, preferred)
	h.replicas = []replica{winner}
	for _, r := range replicas {
		switch {
		case r.OrphanedImage == winner.OrphanedImage:
		case r.Against(winner.Lineage) == lineage.Forked:
			h.losers = append(h.losers, r)
		default:
			h.replicas = append(h.replicas, r)
		}
	}
	if rivals := filter(ends, func(r replica) bool { return r.Against(winner.Lineage) == lineage.Forked }); len(rivals) > 0 {
		h.doubt = fmt.Sprintf("the replicas on %s and on %s hold different histories, and each may have writes that the other lacks", winner.backend(), backendsOf(rivals))
	}
	return h
}

// describedSet is the in-sync set that all of its members have in their descriptions, if they
// are all there and nothing has been attached without them.
func describedSet(replicas []replica) []api.Member {
	for _, r := range replicas {
		if r.Status.Description == nil {
			continue
		}
		set := r.Status.Description.InSync
		agreeing := func(m api.Member) bool {
			return slices.ContainsFunc(replicas, func(member replica) bool {
				return member.ID == m.ID && member.Epoch == replicas[0].Epoch && member.Status.Description != nil && slices.Equal(member.Status.Description.InSync, set)
			})
		}
		if len(set) > 0 && len(filter(set, agreeing)) == len(set) {
			return set
		}
	}
	return nil
}

// byEpoch is for replicas that remember nothing else. One that was catching up has the epoch too.
func byEpoch(replicas []replica, listed []string, preferred string) (h history) {
	candidates := filter(replicas, func(r replica) bool { return r.Status.Fault == "" && !r.Status.Blank })
	if len(candidates) == 0 {
		candidates = replicas
	}
	winner := candidates[0]
	level := filter(replicas, func(r replica) bool { return r.Epoch >= winner.Epoch && !r.sameAs(winner) })
	missing := filter(listed, func(backend string) bool {
		return !slices.ContainsFunc(replicas, func(r replica) bool { return r.backend() == backend })
	})
	switch {
	case len(listed) == 0:
		h.doubt = "nothing says which replicas it had, so a newer one may be missing"
	case len(missing) > 0:
		h.doubt = fmt.Sprintf("its replica on %s was not found, and the others do not say whether that has newer data", strings.Join(missing, ", "))
	case len(level) > 0:
		h.doubt = fmt.Sprintf("the replicas on %s and on %s may differ, and their epochs do not say which is the newer", winner.backend(), backendsOf(level))
	case winner.Status.Blank:
		h.doubt = "its replicas hold only zeros, and may have been made in the place of lost ones"
	}
	if h.doubt != "" && slices.ContainsFunc(replicas, func(r replica) bool { return r.backend() == preferred }) {
		winner = pick(replicas, preferred)
	}
	for _, r := range replicas {
		if !r.sameAs(winner) && !r.Status.Blank {
			h.losers = append(h.losers, r)
			continue
		}
		if h.replicas = append(h.replicas, r); r.sameAs(winner) {
			h.first = append(h.first, api.Member{Backend: r.backend(), ID: r.ID})
		}
	}
	return h
}

// record brings p's status up to the history. It is then in doubt, until an engine has heard from every member.
func (h history) record(p *api.VolumePlacement) {
	p.Status.InDoubt = true
	for _, r := range h.replicas {
		forward.To(p, r.Replica)
	}
	if len(p.Status.InSync) == 0 {
		p.Status.InSync = slices.Clone(h.first)
	}
	// A disk may have come back under another backend's name.
	for i, m := range p.Status.InSync {
		holders := filter(h.replicas, func(r replica) bool { return r.ID == m.ID })
		if len(holders) > 0 && !slices.ContainsFunc(p.Status.InSync, func(other api.Member) bool { return other.Backend == pick(holders, m.Backend).backend() }) {
			p.Status.InSync[i].Backend = holders[0].backend()
		}
	}
}

// members is the in-sync set that the history ends in.
func (h history) members() []api.Member {
	var p api.VolumePlacement
	h.record(&p)
	return p.Status.InSync
}

// holder returns a member's replica, if that was found.
func (h history) holder(m api.Member) (replica, bool) {
	i := slices.IndexFunc(h.replicas, func(r replica) bool { return r.ID == m.ID && r.backend() == m.Backend })
	if i < 0 {
		return replica{}, false
	}
	return h.replicas[i], true
}

// away are the members that cannot be read now.
func (h history) away() []api.Member {
	return filter(h.members(), func(m api.Member) bool {
		r, found := h.holder(m)
		return !found || !r.atHand || r.Status.Fault != ""
	})
}

func (h history) used() bool {
	return slices.ContainsFunc(h.replicas, func(r replica) bool { return r.Used })
}

// neverUsed is true only if every member is there, and says so.
func (h history) neverUsed() bool {
	return !h.used() && len(h.away()) == 0 && !slices.ContainsFunc(h.replicas, func(r replica) bool { return !r.told() && (r.Epoch > 0 || !r.Status.Blank) })
}
