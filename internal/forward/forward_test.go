package forward

import (
	"slices"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

func members(backends string) (set []lineage.Member) {
	for _, backend := range backends {
		set = append(set, lineage.Member{Backend: string(backend), ID: string(backend)})
	}
	return set
}

// replicaA was last told of the set a, b, in epoch 6.
var replicaA = lineage.Replica{ID: "a", State: lineage.State{Epoch: 6, Set: lineage.Set{
	Members: members("ab"), Lineage: lineage.Lineage{{Epoch: 6, Revision: 1}}, Joining: members("j"),
}}}

func TestARecordWithNoLineage(t *testing.T) {
	for name, test := range map[string]struct {
		status       api.VolumePlacementStatus
		has, becomes string
		outcome      Outcome
	}{
		"has dropped the replica in a later epoch": {api.VolumePlacementStatus{Epoch: 7}, "b", "b", Behind},
		"has dropped it in the same epoch":         {api.VolumePlacementStatus{Epoch: 6, Revision: 2}, "b", "b", Behind},
		"has been attached since it dropped it":    {api.VolumePlacementStatus{Epoch: 8, Attach: "new"}, "b", "b", Behind},
		"has a member that it does not know":       {api.VolumePlacementStatus{Epoch: 7}, "bc", "b", Behind},
		"has none that it knows":                   {api.VolumePlacementStatus{Epoch: 7}, "c", "c", Forked},
		"is older":                                 {api.VolumePlacementStatus{Epoch: 5}, "c", "ab", Behind},
		"is older, and attached since its restore": {api.VolumePlacementStatus{Epoch: 7, InDoubt: true}, "c", "ab", Behind},
	} {
		p := &api.VolumePlacement{Status: test.status}
		SetMembers(p, members(test.has), nil)
		p.Status.Revision = test.status.Revision
		if outcome := To(p, replicaA); outcome != test.outcome || !slices.Equal(StateOf(p).Members, members(test.becomes)) {
			t.Errorf("one that %s: outcome %d, with %+v", name, outcome, p.Status)
		}
		// Otherwise the replica would refuse every engine.
		if test.outcome == Behind && replicaA.Against(StateOf(p).Lineage) != lineage.Known {
			t.Errorf("one that %s has the lineage %v", name, p.Status.Lineage)
		}
	}
}

func TestARecordInDoubtLearnsWhoWasCatchingUp(t *testing.T) {
	p := &api.VolumePlacement{Status: api.VolumePlacementStatus{Epoch: 6}}
	SetMembers(p, replicaA.Members, replicaA.Lineage)
	if To(p, replicaA) != Current {
		t.Errorf("with no doubt: %+v", p.Status)
	}
	p.Status.InDoubt = true
	if To(p, replicaA) != Behind || To(p, replicaA) != Current || !slices.Equal(p.Status.Joining, []string{"j"}) {
		t.Errorf("in doubt: %+v", p.Status)
	}
}
