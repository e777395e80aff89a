package placement

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

func drawResources(t *rapid.T, most int) Resources {
	part := rapid.IntRange(0, most)
	return Resources{Bytes(part.Draw(t, "size")) * MiB, BytesPerSecond(part.Draw(t, "bandwidth")) * 64 << 10, IOPS(part.Draw(t, "iops"))}
}

func drawContract(t *rapid.T) Contract {
	return Contract{
		Resources:   drawResources(t, 8).Plus(Resources{Size: MiB}),
		ReadPercent: rapid.IntRange(0, 100).Draw(t, "readPercent"),
		Replicas:    rapid.IntRange(1, 3).Draw(t, "replicas"),
		Soft:        rapid.IntRange(0, 4).Draw(t, "soft") == 0,
	}
}

// roomOf is a backend whose floors may fill all of total.
func roomOf(total, reserved Resources) Room {
	rates := scheduler.Rates{BytesPerSecond: int64(total.Bandwidth), IOPS: int64(total.IOPS)}
	return Room{Capacity: total.Size, Rates: rates, Share: 1}.With(Booking{Resources: reserved})
}

func drawRoom(t *rapid.T) Room {
	room := roomOf(drawResources(t, 12).Plus(Resources{4 * MiB, 4 * 64 << 10, 4}), Resources{})
	room.ByFootprint = rapid.Bool().Draw(t, "byFootprint")
	room.MaxSize = rapid.SampledFrom([]Bytes{0, 0, 0, 2 * MiB, 6 * MiB}).Draw(t, "maxSize")
	return room.With(drawBooking(t))
}

func drawBackends(t *rapid.T) []Backend {
	zones := rapid.SliceOfN(rapid.SampledFrom([]string{"", "east", "west"}), 5, 5).Draw(t, "zones")
	backends := make([]Backend, rapid.IntRange(0, 8).Draw(t, "backends"))
	for i := range backends {
		node := rapid.IntRange(0, 4).Draw(t, "node")
		backends[i] = Backend{
			Name:  fmt.Sprint("b", i),
			Site:  Site{Node: fmt.Sprint("n", node), Zone: zones[node]},
			Room:  drawRoom(t),
			Unfit: rapid.SampledFrom([]string{"", "", "", "", "is away"}).Draw(t, "unfit"),
		}
	}
	return backends
}

// spread is the number of zones in a set, or -1 if the set breaks the contract.
func spread(c Contract, set []Backend) int {
	nodes, zones := map[string]bool{}, map[string]bool{}
	for _, b := range set {
		after := b.With(c.Booking())
		if b.Unfit != "" || after.Stored > b.Capacity || b.MaxSize > 0 && c.Size > b.MaxSize || after.Firm > b.Firm && after.Firm > b.Share+1e-9 {
			return -1
		}
		nodes[b.Node], zones[b.Zone] = true, true
	}
	if len(set) != c.Replicas || len(nodes) != c.Replicas {
		return -1
	}
	return len(zones)
}

func TestChooseMatchesBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, backends := drawContract(t), drawBackends(t)
		best := -1
		for mask := range 1 << len(backends) {
			var set []Backend
			for i, b := range backends {
				if mask>>i&1 == 1 {
					set = append(set, b)
				}
			}
			best = max(best, spread(c, set))
		}
		chosen, refusal := Choose(c, backends)
		if got := spread(c, chosen); got != best || (refusal == nil) != (best > 0) {
			t.Fatalf("chose %v in %d zones, with refusal %v; the best is %d zones", chosen, got, refusal, best)
		}
		again, refusedAgain := Choose(c, rapid.Permutation(backends).Draw(t, "order"))
		if !slices.EqualFunc(again, chosen, func(a, b Backend) bool { return a.Name == b.Name }) || refusal != nil && *refusedAgain != *refusal {
			t.Fatalf("the order of the backends matters: %v %v, then %v %v", chosen, refusal, again, refusedAgain)
		}
	})
}

func TestChooseMoreAvoidsTheOtherReplicas(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, backends := drawContract(t), drawBackends(t)
		c.Replicas = 2
		set, refusal := Choose(c, backends)
		if refusal != nil {
			return
		}
		another, refusal := ChooseMore(c, backends, set[1:2])
		if refusal != nil || spread(c, []Backend{set[1], another[0]}) != spread(c, set) {
			t.Fatalf("beside %v it chose %v (%v), though %v would do", set[1], another, refusal, set[0])
		}
	})
}

func TestAdviceIsTheMostThatWorks(t *testing.T) {
	advice := regexp.MustCompile(`(bandwidth.reserved to|iops.reserved to|with size) ([0-9.]+)(Ki|Mi)?`)
	rapid.Check(t, func(t *rapid.T) {
		c, backends := drawContract(t), drawBackends(t)
		_, refusal := Choose(c, backends)
		if refusal == nil || !advice.MatchString(refusal.Message) {
			return
		}
		match := advice.FindStringSubmatch(refusal.Message)
		figure, _ := strconv.ParseFloat(match[2], 64)
		unit := map[string]float64{"": 1, "Ki": 1 << 10, "Mi": 1 << 20}[match[3]]
		for _, n := range []float64{figure, figure + 1} {
			switch amount := math.Ceil(n * unit); refusal.Lack {
			case LackSize:
				c.Size = Bytes(amount)
			case LackBandwidth:
				c.Bandwidth = BytesPerSecond(amount)
			case LackIOPS:
				c.IOPS = IOPS(amount)
			}
			if _, again := Choose(c, backends); (again == nil) != (n == figure) {
				t.Fatalf("after %q, asking for %v gives %v", refusal.Message, n, again)
			}
		}
	})
}

func TestDemand(t *testing.T) {
	for _, c := range []struct {
		readPercent, replicas int
		want                  IOPS
	}{{0, 3, 1000}, {100, 1, 1000}, {100, 2, 500}, {100, 3, 334}, {80, 2, 600}} {
		if got := (Contract{Resources: Resources{IOPS: 1000}, ReadPercent: c.readPercent, Replicas: c.replicas}).Demand().IOPS; got != c.want {
			t.Errorf("%d%% reads on %d replicas take %v of each, want %v", c.readPercent, c.replicas, got, c.want)
		}
	}
}

func TestChoosePrefersTheLeastLoaded(t *testing.T) {
	total := Resources{100 * MiB, 100 << 16, 100}
	chosen, _ := Choose(Contract{Resources: Resources{Size: MiB, IOPS: 1}, Replicas: 1}, []Backend{
		{Name: "full", Site: Site{Node: "1"}, Room: roomOf(total, Resources{Size: 50 * MiB})},
		{Name: "busy", Site: Site{Node: "2"}, Room: roomOf(total, Resources{Bandwidth: 50 << 16})},
		{Name: "other", Site: Site{Node: "3"}, Room: roomOf(total, Resources{Size: 10 * MiB, IOPS: 10})},
	})
	if chosen[0].Name != "other" {
		t.Errorf("chose %s", chosen[0].Name)
	}
}

func TestRefusalMessages(t *testing.T) {
	backends := []Backend{
		{Name: "a", Site: Site{Node: "node-1"}, Room: roomOf(Resources{1536 * MiB, 90 << 20, 900}, Resources{})},
		{Name: "b", Site: Site{Node: "node-2"}, Room: roomOf(Resources{4096 * MiB, 90 << 20, 0}, Resources{Bandwidth: 55 << 20})},
		{Name: "c", Site: Site{Node: "node-3"}, Unfit: "is being deleted"},
	}
	for _, c := range []struct {
		contract Contract
		want     Refusal
	}{
		{Contract{Resources: Resources{MiB, 80 << 20, 0}, Replicas: 2}, Refusal{LackBandwidth,
			"cannot reserve 80Mi/s on 2 backends: a has 90Mi/s free, b has 35Mi/s free, c is being deleted. Lower bandwidth.reserved to 35Mi, set admission: Soft, or add a backend."}},
		{Contract{Resources: Resources{2048 * MiB, 0, 0}, Replicas: 2}, Refusal{LackSize,
			"cannot reserve 2Gi on 2 backends: b has 4Gi free, a has 1.5Gi free, c is being deleted. Make the volume again with size 1.5Gi, or add a backend."}},
		{Contract{Resources: Resources{MiB, 0, 10}, Replicas: 2}, Refusal{LackIOPS,
			"cannot reserve 10 IOPS on 2 backends: a has 900 IOPS free, b has 0 IOPS free, c is being deleted. Leave out iops.reserved, set admission: Soft, or add a backend."}},
		{Contract{Resources: Resources{2048 * MiB, 80 << 20, 0}, Replicas: 2}, Refusal{LackSize,
			"cannot reserve 2Gi and 80Mi/s on 2 backends: b has 4Gi and 35Mi/s free, a has 1.5Gi free, c is being deleted. Ask for less, or add a backend."}},
		{Contract{Resources: Resources{MiB, 0, 0}, Replicas: 3}, Refusal{LackBackends,
			"cannot place 3 replicas: matching backends are usable on 2 nodes: c is being deleted, a is on node-1, b is on node-2. Lower replicas.min to 2, or add a backend on another node."}},
	} {
		if _, got := Choose(c.contract, backends); got == nil || *got != c.want {
			t.Errorf("got  %v\nwant %v", got, c.want)
		}
	}
}
