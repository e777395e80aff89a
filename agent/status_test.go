package agent_test

import (
	"cmp"
	"log/slog"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/image"
	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	phases "github.com/sluice-storage/sluice/internal/volume"
)

func (v volume) awaitContractMet(reason string) {
	v.t.Helper()
	v.await("ContractMet is "+reason, func(s api.VolumePlacementStatus) bool {
		met := meta.FindStatusCondition(s.Conditions, api.ConditionContractMet)
		return met != nil && met.Reason == reason
	})
}

func TestAnAgentThatIsNotHeardLeavesContractMetToTheController(t *testing.T) {
	t.Parallel()
	a := newNodes(t, 1, 0)[0]
	v := newVolume(t, a)
	must(t, a.use(v))
	v.awaitContractMet(api.ReasonNoFloor)
	v.editStatus(func(s *api.VolumePlacementStatus) {
		s.SilentNodes = []string{a.name}
		s.Conditions = []metav1.Condition{{Type: api.ConditionContractMet, Status: metav1.ConditionFalse, Reason: api.ReasonAgentAbsent, LastTransitionTime: metav1.Now()}}
	})
	v.await("the agent has reported again", func(s api.VolumePlacementStatus) bool {
		return meta.IsStatusConditionTrue(s.Conditions, api.ConditionDataIntact)
	})
	if meta.IsStatusConditionTrue(v.get().Status.Conditions, api.ConditionContractMet) {
		t.Error("the agent and the controller undo each other's writes")
	}
	v.editStatus(func(s *api.VolumePlacementStatus) { s.SilentNodes = nil })
	v.awaitContractMet(api.ReasonNoFloor)
}

// growing is a store with one sound image, which takes so many bytes.
type growing struct {
	image.Store
	bytes int64
}

func (*growing) EnsureReplica(string, string, int64, bool) (string, error) { return "a", nil }
func (*growing) Memory(string, string) (lineage.Replica, error)            { return lineage.Replica{}, nil }
func (*growing) Fork(string, string) (string, error)                       { return "", nil }
func (*growing) SnapshotPoints(string, string) ([]string, error)           { return nil, nil }
func (f *growing) ReplicaUsage(string, string) (int64, error)              { return f.bytes, nil }

func TestUsedSpaceIsWrittenSeldom(t *testing.T) {
	t.Parallel()
	const mib = 1 << 20
	v, now, store := newRecordedVolume(t), time.Now(), &growing{}
	images := &image.Reconciler{
		Store: store, Record: record.Record{Client: cluster, Node: "a", Restores: restores(0)}, Log: slog.New(slog.DiscardHandler),
		Cached: func(string) *api.VolumePlacement { return v.get() }, Now: func() time.Time { return now },
	}
	for _, step := range []struct {
		what         string
		after, again time.Duration
		bytes, want  int64
	}{
		{"a new image", 0, time.Minute, 4096, 4096},
		{"much, within the minute", 40 * time.Second, 20 * time.Second, 500 * mib, 4096},
		{"the minute has passed", 20 * time.Second, time.Minute, 500 * mib, 500 * mib},
		{"nothing", time.Hour, time.Minute, 500 * mib, 500 * mib},
		{"a little", time.Minute, time.Minute, 506 * mib, 500 * mib},
		{"a little more", time.Minute, time.Minute, 512 * mib, 512 * mib},
		{"a trim", time.Minute, time.Minute, 9 * mib, 9 * mib},
	} {
		before := v.get()
		now, store.bytes = now.Add(step.after), step.bytes
		again, err := images.Reconcile(t.Context(), v.name)
		must(t, err)
		p := v.get()
		was, got := cmp.Or(phases.Image(before, "a"), &api.Image{}), phases.Image(p, "a")
		if written := p.ResourceVersion != before.ResourceVersion; got.UsedBytes != step.want || again != step.again || written != (was.UsedBytes != step.want) {
			t.Errorf("%s: %d bytes, written: %t, and again after %v", step.what, got.UsedBytes, written, again)
		}
	}
}
