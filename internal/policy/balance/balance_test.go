package balance

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func names(n int) (all []string) {
	for i := range n {
		all = append(all, fmt.Sprintf("controller-%d", i))
	}
	return all
}

func moved(before, after Table) (shards []Shard) {
	for s := range Shard(Shards) {
		if before.Owner(s) != after.Owner(s) {
			shards = append(shards, s)
		}
	}
	return shards
}

// A rig is servers whose latency does not depend on their load. Its table is
// stored and read back at each step, as if the delegate were always new.
type rig struct {
	t      *testing.T
	random *rand.Rand
	names  []string
	meters []Meter
	// latency is zero for a server that is idle, and noise is the deviation of its logarithm from one interval to the next.
	latency []time.Duration
	noise   float64
	table   Table
}

func newRig(t *testing.T, servers int, noise float64) *rig {
	return &rig{
		t: t, random: rand.New(rand.NewPCG(1, 1)), names: names(servers), meters: make([]Meter, servers),
		latency: slices.Repeat([]time.Duration{10 * time.Millisecond}, servers), noise: noise, table: Table{}.WithServers(names(servers)),
	}
}

// run returns the number of shards moved.
func (r *rig) run(intervals int) (total int) {
	for range intervals {
		reports, counts := map[string]Report{}, r.table.Counts()
		for i, name := range r.names {
			latency := time.Duration(float64(r.latency[i]) * math.Exp(r.noise*r.random.NormFloat64()))
			for n := 0; latency > 0 && n < counts[name]/4; n++ {
				r.meters[i].Observe(latency)
			}
			reports[name] = r.meters[i].Report(0)
		}
		next := r.table.Next(reports)
		n := len(moved(r.table, next))
		if n > Shards/20 {
			r.t.Fatalf("one step moved %d shards", n)
		}
		total += n
		stored, err := json.Marshal(next)
		if err == nil {
			err = json.Unmarshal(stored, &r.table)
		}
		if err != nil || !r.table.Equal(next) || len(moved(r.table, next)) > 0 {
			r.t.Fatalf("%s came back changed: %v", stored, err)
		}
	}
	return total
}

func (r *rig) owned(server int) int { return r.table.Counts()[r.names[server]] }

func TestAStarvedServerLosesItsShardsAndGetsThemBack(t *testing.T) {
	for _, servers := range []int{2, 3, 7} {
		r := newRig(t, servers, 0.1)
		r.run(10)
		even := Shards / servers
		r.latency[0] *= 10
		if r.run(1 + 12/servers); r.owned(0) > even/2 {
			t.Errorf("of %d servers, the starved one still has %d shards", servers, r.owned(0))
		}
		if r.run(10); r.owned(0) != even/keptPart {
			t.Errorf("of %d servers, the starved one ends with %d shards, want %d", servers, r.owned(0), even/keptPart)
		}
		r.latency[0] /= 10
		if r.run(40); r.owned(0) < even*3/4 {
			t.Errorf("of %d servers, the recovered one has %d shards", servers, r.owned(0))
		}
	}
}

func TestEqualServersDoNotChurn(t *testing.T) {
	const intervals = 200
	for noise, most := range map[float64]float64{0.15: 0.05, 0.3: 1} {
		r := newRig(t, 3, noise)
		if each := float64(r.run(intervals)) / intervals; each > most {
			t.Errorf("noise of %v moved %.2f shards an interval, want at most %v", noise, each, most)
		}
		for i := range r.names {
			if r.owned(i) < Shards/4 {
				t.Errorf("noise of %v left %v", noise, r.table.Counts())
			}
		}
	}
}

func TestASilentServerIsNeitherFloodedNorShunned(t *testing.T) {
	r := newRig(t, 3, 0)
	r.latency[0] = 0
	if n := r.run(20); n > 0 {
		t.Errorf("an idle server with an even share drew %d shards", n)
	}
	r.latency[0] = time.Second
	r.run(20)
	few := r.owned(0)
	r.latency[0] = 0
	if r.run(forgetAfter + 4); r.owned(0) <= few || r.owned(0) > few+10 {
		t.Errorf("a slow server that fell silent went from %d shards to %d, want a few more", few, r.owned(0))
	}
	clear(r.latency)
	if r.run(forgetAfter); r.run(10) > 0 {
		t.Error("shards move while all are idle")
	}
}

func TestFewRequestsAreWeakEvidence(t *testing.T) {
	table := Table{}.WithServers([]string{"a", "b"})
	step := func(requests int) int {
		return len(moved(table, table.Next(map[string]Report{"a": {3 * time.Second, requests}, "b": {time.Second, requests}})))
	}
	if few, many := step(2), step(200); few != 0 || many == 0 {
		t.Errorf("2 requests moved %d shards and 200 moved %d", few, many)
	}
}

func TestJoiningAndLeavingMoveOnlyTheirOwnPart(t *testing.T) {
	for servers := 1; servers <= 12; servers++ {
		r := newRig(t, servers, 0)
		r.latency[0] *= 4
		r.run(servers / 2)
		joined := r.table.WithServers(append(names(servers), "new"))
		for _, s := range moved(r.table, joined) {
			if joined.Owner(s) != "new" {
				t.Fatalf("a join to %d moved shard %d from %s to %s", servers, s, r.table.Owner(s), joined.Owner(s))
			}
		}
		if got, even := joined.Counts()["new"], Shards/(servers+1); got < even*3/4 || got > even*5/4 {
			t.Errorf("one that joined %d has %d shards, want about %d", servers, got, even)
		}
		gone := r.names[servers-1]
		left := joined.WithServers(append(names(servers-1), "new"))
		if got, want := len(moved(joined, left)), joined.Counts()[gone]; got != want || left.Counts()[gone] > 0 {
			t.Errorf("one of %d left with %d shards, and %d moved", servers+1, want, got)
		}
	}
}

func TestNoServerAndOne(t *testing.T) {
	one := Table{}.Next(map[string]Report{"a": {time.Second, 9}})
	if one.Counts()["a"] != Shards || !one.Next(map[string]Report{"a": {time.Hour, 9}}).Equal(one) {
		t.Errorf("one server has %v", one.Counts())
	}
	if none := one.Next(nil).Next(nil); !none.Equal(Table{}) || none.Owner(7) != "" {
		t.Errorf("no server has %v", none.Counts())
	}
	if got := one.WithServers([]string{"a", "", "a"}); !got.Equal(one) {
		t.Errorf("repeated and empty names gave %v", got.Counts())
	}
}

func TestTheHashesAreEvenAndFixed(t *testing.T) {
	var items [Shards]int
	for i := range 64 * Shards {
		items[ShardOf(fmt.Sprintf("pvc-%d", i))]++
	}
	if least, most := slices.Min(items[:]), slices.Max(items[:]); least < 32 || most > 100 {
		t.Errorf("shards have %d to %d items, want about 64", least, most)
	}
	// Servers of two versions run together during an upgrade.
	if got := fmt.Sprint(ShardOf("pvc-1"), Table{}.WithServers([]string{"a", "b", "c"}).Counts()); got != "290 map[a:364 b:338 c:322]" {
		t.Errorf("the hashes have changed: %s", got)
	}
}

func TestABadTableIsRefused(t *testing.T) {
	good := Table{}.WithServers([]string{"a", "b"})
	stored, _ := json.Marshal(good)
	for _, bad := range []string{
		`[]`, `{}`, `{"servers":["a"],"second":"AAAA"}`,
		strings.Replace(string(stored), `"a"`, `"c"`, 1), strings.Replace(string(stored), `"a"`, `"b"`, 1), strings.Replace(string(stored), `"a"`, `""`, 1),
	} {
		if table := good; json.Unmarshal([]byte(bad), &table) == nil || !table.Equal(good) {
			t.Errorf("%s was taken", bad)
		}
	}
}

func TestMeter(t *testing.T) {
	var m Meter
	if got := m.Report(0); got != (Report{}) {
		t.Errorf("a new meter reports %v", got)
	}
	m.Observe(time.Second)
	m.Observe(3 * time.Second)
	for range forgetAfter {
		if got := m.Report(0); got != (Report{2 * time.Second, 2}) {
			t.Errorf("got %v, want the mean until it is forgotten", got)
		}
	}
	if got := m.Report(0); got != (Report{}) {
		t.Errorf("an idle meter reports %v", got)
	}
	if got := m.Report(time.Minute); got != (Report{time.Minute, 1}) {
		t.Errorf("a server that finishes nothing reports %v", got)
	}
}
