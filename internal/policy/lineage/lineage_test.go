package lineage

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

// parse reads "a1 b2": attach a up to revision 1, and then attach b up to 2. An attach's letter gives its epoch, whatever its case.
func parse(text string) (l Lineage) {
	for word := range strings.FieldsSeq(text) {
		l = l.Then(Change{Epoch: uint64(strings.ToLower(word)[0] - 'a' + 1), Attach: word[:1], Revision: uint64(word[1] - '0')})
	}
	return l
}

func TestCompare(t *testing.T) {
	for _, c := range []struct {
		record, replica string
		want            Order
	}{
		{"", "", Known},
		{"a1", "", Known},
		{"a2", "a1", Known},
		{"a2 b1", "a1", Known},
		{"", "a1", Later},
		{"a1", "a2", Later},
		{"a1", "a2 b1", Later},
		{"a1 b1", "a2", Forked},
		{"a1 b1", "a1 B1", Forked},
		{"a1 b1", "a1 c1", Forked},
	} {
		if got := Compare(parse(c.record), parse(c.replica)); got != c.want {
			t.Errorf("%q beside the record's %q: got %d, want %d", c.replica, c.record, got, c.want)
		}
	}
}

func TestWhatIsTooOldToPlaceIsNeverOverwritten(t *testing.T) {
	old := parse("a1")
	long := old
	for epoch := range uint64(Depth) {
		long = long.Then(Change{Epoch: epoch + 2, Attach: fmt.Sprint(epoch), Revision: 1})
	}
	if len(long) != Depth || Compare(old, long) != Later || Compare(long, old) != Forked {
		t.Errorf("%d changes; an old record gives %d, and an old replica %d", len(long), Compare(old, long), Compare(long, old))
	}
}

func state(epoch uint64, attach, changes, members string) State {
	s := State{Epoch: epoch, Attach: attach, Set: Set{Lineage: parse(changes)}}
	for _, id := range members {
		s.Members = append(s.Members, Member{Backend: string(id), ID: string(id)})
	}
	return s
}

func TestForward(t *testing.T) {
	for name, c := range map[string]struct {
		record, replica, want State
		forked                bool
	}{
		"a replica that has left":          {record: state(3, "c", "a1 c1", "y"), replica: state(2, "b", "a1", "xy"), want: state(3, "c", "a1 c1", "y")},
		"a later epoch alone":              {record: state(1, "a", "a1", "xy"), replica: state(3, "c", "a1", "xy"), want: state(3, "c", "a1", "xy")},
		"a later set of the same attach":   {record: state(1, "a", "a1", "xy"), replica: state(1, "a", "a2", "x"), want: state(1, "a", "a2", "x")},
		"a later set under a new attach":   {record: state(2, "B", "a1", "xy"), replica: state(1, "a", "a2", "x"), want: state(3, "", "a2", "x")},
		"two attaches of one epoch":        {record: state(2, "B", "a1", "xy"), replica: state(2, "b", "a1", "xy"), want: state(3, "", "a1", "xy")},
		"a lost record":                    {replica: state(2, "b", "a1", "xy"), want: state(2, "b", "a1", "xy")},
		"a fork outside the set":           {record: state(2, "B", "a1 B1", "y"), replica: state(4, "d", "a2", "x"), want: state(2, "B", "a1 B1", "y"), forked: true},
		"a fork that is a member":          {record: state(2, "B", "a1 B1", "xy"), replica: state(4, "d", "a2", "x"), want: state(4, "d", "a2", "x")},
		"half a copy of another history":   {record: state(2, "B", "a1 B1", "y"), replica: state(1, "a", "a2", "z"), want: state(2, "B", "a1 B1", "y")},
		"a replica that remembers nothing": {record: state(2, "b", "a1", "xy"), replica: state(2, "", "", ""), want: state(2, "b", "a1", "xy")},
	} {
		if got, forked := Forward(c.record, Replica{ID: "x", State: c.replica}); !reflect.DeepEqual(got, c.want) || forked != c.forked {
			t.Errorf("%s: got %+v, forked %t", name, got, forked)
		}
	}
}
