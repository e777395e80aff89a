package placement

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestNext(t *testing.T) {
	in, syncing, down, overdue := Replica{}, Replica{Health: Syncing}, Replica{Health: Down}, Replica{Health: Overdue}
	cordoned, drained, departing := Replica{Stay: Cordoned}, Replica{Stay: Drained}, Replica{Stay: Departing}
	on := func(node string, r Replica) Replica { r.Node = node; return r }
	of := func(replicas ...Replica) Set { return Set{Min: 2, Replicas: replicas} }
	awaited := func(replicas ...Replica) Set { return Set{Min: 2, Replicas: replicas, Awaited: true} }
	for _, c := range []struct {
		name string
		set  Set
		want Change
	}{
		{"healthy", of(in, in), Change{}},
		{"down for a while", of(in, down), Change{}},
		{"overdue", of(in, overdue), Change{Add: true}},
		{"the replacement is catching up", of(in, overdue, syncing), Change{}},
		{"the replacement is in sync", of(in, overdue, in), Change{Retire: "1"}},
		{"the replacement has failed too", of(in, overdue, overdue), Change{Add: true, Retire: "2"}},
		{"the old one was back first", of(in, in, syncing), Change{Retire: "2"}},
		{"the replacement is on the same node", of(down, on("n", in), on("n", in)), Change{Retire: "2"}},
		{"and is in sync first", of(down, on("n", overdue), on("n", in)), Change{Retire: "1"}},
		{"nothing to copy from", of(overdue, syncing), Change{}},
		{"nothing to copy", Set{Min: 2, Replicas: []Replica{overdue, syncing}, Empty: true}, Change{Add: true, Retire: "0"}},
		{"a source outside the set", Set{Min: 2, Replicas: []Replica{overdue, syncing}, OtherSource: true}, Change{Add: true}},
		{"a reboot", of(drained, in), Change{}},
		{"a removal", of(departing, in), Change{Add: true, ForDrain: true}},
		{"its replacement is catching up", of(departing, in, syncing), Change{}},
		{"its replacement is in sync", of(departing, in, in), Change{Retire: "0"}},
		{"a drain of the last copy", awaited(drained, cordoned), Change{Add: true, ForDrain: true}},
		{"the other is catching up", awaited(drained, syncing), Change{}},
		{"the drain's copy is no surplus", awaited(drained, cordoned, syncing), Change{}},
		{"the drain's copy is in sync", of(drained, cordoned, in), Change{Retire: "0"}},
	} {
		for i := range c.set.Replicas {
			c.set.Replicas[i].Backend = fmt.Sprint(i)
		}
		if got := c.set.Next(); got != c.want {
			t.Errorf("%s: got %+v, want %+v", c.name, got, c.want)
		}
	}
}

func TestStepsEndWithMinInSyncAndNeverLoseOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		set := Set{Min: rapid.IntRange(1, 4).Draw(t, "min")}
		healths := rapid.SliceOfN(rapid.SampledFrom([]Health{InSync, Syncing, Overdue}), 0, 5).Draw(t, "others")
		for i, health := range append(healths, InSync) {
			set.Replicas = append(set.Replicas, Replica{Backend: fmt.Sprint("old", i), Health: health, Stay: Stay(rapid.IntRange(0, int(Departing)).Draw(t, "stay"))})
		}
		inSync := func(least, most Stay) int {
			return set.count(func(r Replica) bool { return r.Health == InSync && r.Stay >= least && r.Stay <= most })
		}
		for step := range 40 {
			before, safe := inSync(Staying, Departing), inSync(Staying, Staying)
			set.Awaited = safe == 0 && inSync(Drained, Departing) > 0
			change := set.Next()
			set.Replicas = slices.DeleteFunc(set.Replicas, func(r Replica) bool { return r.Backend == change.Retire })
			if change.Add {
				set.Replicas = append(set.Replicas, Replica{Backend: fmt.Sprint("new", step), Health: Syncing})
			}
			if inSync(Staying, Departing) < min(before, set.Min) || inSync(Staying, Staying) < min(safe, 1) {
				t.Fatalf("%+v left %+v", change, set)
			}
			if i := slices.IndexFunc(set.Replicas, func(r Replica) bool { return r.Health == Syncing }); i >= 0 && change == (Change{}) {
				set.Replicas[i].Health = InSync
			}
		}
		if len(set.Replicas) != set.Min || inSync(Staying, Drained) != set.Min || set.Awaited {
			t.Fatalf("it ended at %+v", set)
		}
	})
}
