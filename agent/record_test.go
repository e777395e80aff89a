package agent_test

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/sluice-storage/sluice/agent/attach"
	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// newRecordedVolume is at epoch 2 and revision 5, with members a and b, of which
// b is retiring. Replica c may join, and d is retiring.
func newRecordedVolume(t *testing.T) volume {
	v := newPlacement(t)
	v.edit(func(p *api.VolumePlacement) {
		for _, name := range []string{"a", "b", "c", "d"} {
			p.Spec.Replicas = append(p.Spec.Replicas, api.ReplicaLocation{Backend: name, Node: name, Retiring: name == "b" || name == "d"})
		}
	})
	v.editStatus(func(s *api.VolumePlacementStatus) {
		s.Epoch, s.Attach, s.Revision, s.Contents = 2, "second", 5, api.ContentsBlank
		s.Lineage = []api.SetChange{{Epoch: 2, Attach: "second", Revision: 5}}
		s.InSync = []api.Member{{Backend: "a", ID: "a"}, {Backend: "b", ID: "b"}}
	})
	return v
}

// restores is a count that does not change.
type restores int32

func (n restores) Count(context.Context) (int32, error) { return int32(n), nil }
func (n restores) LastCount() int32                     { return int32(n) }

func TestSetMembers(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		name             string
		epoch, revision  uint64
		propose, want    string
		attach           string
		restores         restores
		refused, deposed bool
	}{
		{name: "a member leaves", epoch: 2, revision: 6, propose: "a", want: "a"},
		{name: "a replica joins beside a retiring member", epoch: 2, revision: 9, propose: "abc", want: "abc"},
		{name: "a repeat succeeds", epoch: 2, revision: 5, propose: "ab", want: "ab"},
		{name: "a delayed proposal", epoch: 2, revision: 4, propose: "a", want: "ab", refused: true},
		{name: "a retiring replica", epoch: 2, revision: 6, propose: "abd", want: "ab", refused: true},
		{name: "a stranger", epoch: 2, revision: 6, propose: "abz", want: "ab", refused: true},
		{name: "nobody", epoch: 2, revision: 6, propose: "", want: "ab", refused: true},
		{name: "an epoch that was never given", epoch: 3, revision: 6, propose: "a", want: "ab", refused: true},
		{name: "another attach of the epoch", epoch: 2, attach: "rival", revision: 6, propose: "a", want: "ab", refused: true, deposed: true},
		{name: "a member leaves after a restore", epoch: 2, revision: 6, restores: 1, propose: "a", want: "ab", refused: true},
		{name: "a replica joins after a restore", epoch: 2, revision: 6, restores: 1, propose: "abc", want: "abc"},
		{name: "an old epoch", epoch: 1, revision: 6, propose: "a", want: "ab", refused: true, deposed: true},
	} {
		t.Run(test.name, func(t *testing.T) {
			v := newRecordedVolume(t)
			var members []lineage.Member
			for _, name := range test.propose {
				members = append(members, lineage.Member{Backend: string(name), ID: string(name)})
			}
			change := lineage.Change{Epoch: test.epoch, Attach: cmp.Or(test.attach, "second"), Revision: test.revision}
			_, err := record.Record{Client: cluster, Restores: test.restores}.SetMembers(t.Context(), v.name, lineage.Proposal{Change: change, Members: members})
			got := ""
			for _, member := range v.get().Status.InSync {
				got += member.ID
			}
			if got != test.want || (err != nil) != test.refused || errors.Is(err, lineage.ErrDeposed) != test.deposed {
				t.Errorf("the set is %q, and the error %v", got, err)
			}
		})
	}
	if _, err := (record.Record{Client: cluster}).SetMembers(t.Context(), "absent", lineage.Proposal{}); !errors.Is(err, record.ErrGone) {
		t.Errorf("for a volume that is gone: got %v", err)
	}
}

func TestRacingNodesNeverShareAnEpoch(t *testing.T) {
	t.Parallel()
	v := newRecordedVolume(t)
	epochs := make([]int64, 6)
	for i := range epochs {
		(&node{t: t, name: string(rune('a' + i))}).schedule(v)
	}
	v.await("the pods are seen", func(s api.VolumePlacementStatus) bool { return len(s.PodNodes) == len(epochs) })
	var racing sync.WaitGroup
	for i := range epochs {
		racing.Go(func() {
			r := record.Record{Client: cluster, Node: string(rune('a' + i)), Restores: restores(0)}
			p, err := r.Take(t.Context(), v.name, api.PurposeWorkload, func(*api.VolumePlacement) error { return nil })
			if err != nil || p.Status.Revision != 0 || p.Status.Holder.Node != r.Node {
				t.Errorf("got %+v, %v", p, err)
				return
			}
			epochs[i] = p.Status.Epoch
		})
	}
	racing.Wait()
	if slices.Sort(epochs); !slices.Equal(epochs, []int64{3, 4, 5, 6, 7, 8}) {
		t.Errorf("the epochs are %v", epochs)
	}
	must(t, record.Record{Client: cluster, Node: "other"}.Release(t.Context(), v.name))
	if v.get().Status.Holder == nil {
		t.Error("a node released another's epoch")
	}
}

// oneEngine is attached at whatever epoch it is given.
type oneEngine struct {
	attach.Engines
	status dataplane.Status
}

func (e *oneEngine) Status(string) (dataplane.Status, bool) { return e.status, true }

func (e *oneEngine) MarkUsed(context.Context, string) error {
	e.status.Known.Used = true
	return nil
}

func TestAVolumeIsFormattedOnlyWhileTheRecordAndTheMembersSayThatItIsBlank(t *testing.T) {
	t.Parallel()
	v := newRecordedVolume(t)
	engine := &oneEngine{}
	attacher := attach.New(attach.Config{Engines: engine, Record: record.Record{Client: cluster}})
	step := func(what string, epoch uint64, format func() error, wantFormat, wantErr bool, want api.Contents) {
		t.Helper()
		formatted := false
		engine.status.Epoch = epoch
		_, err := attacher.Initialize(t.Context(), v.name, epoch, func(api.FSType) error { formatted = true; return format() })
		if got := v.get().Status.Contents; formatted != wantFormat || (err != nil) != wantErr || got != want {
			t.Fatalf("%s: formatted %t, error %v, contents %q", what, formatted, err, got)
		}
	}
	succeed := func() error { return nil }
	step("an old epoch", 1, succeed, false, true, api.ContentsBlank)
	step("mkfs fails", 2, func() error { return errors.New("no") }, true, true, api.ContentsBlank)
	step("a takeover during mkfs", 2, func() error {
		v.editStatus(func(s *api.VolumePlacementStatus) { s.Epoch, s.Contents = 3, "" })
		return nil
	}, true, true, "")
	step("no record of the contents", 3, succeed, false, true, "")
	v.editStatus(func(s *api.VolumePlacementStatus) { s.Contents = api.ContentsBlank })
	engine.status.Known.Used = false
	step("the first use", 3, succeed, true, false, api.ContentsInUse)
	step("the second", 3, succeed, false, false, api.ContentsInUse)

	v = newRecordedVolume(t)
	step("a record from before the first use", 2, succeed, false, false, api.ContentsInUse)
}
