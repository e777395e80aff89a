package hotspot

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/bidding"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func backend(name string, reserved, measured rate) Backend {
	return Backend{Backend: bidding.Backend{Name: name, Bandwidth: 1000, Reservable: 900, Load: bidding.Load{Reserved: reserved, Measured: measured}}}
}

func sized(b Backend, bandwidth rate) Backend {
	b.Bandwidth, b.Reservable = bandwidth, bandwidth
	return b
}

// replica has readers with a floor of 100 each.
func replica(b Backend, readers int) bidding.Offer {
	return bidding.Offer{Backend: b.Backend, Readers: readers, Load: bidding.Load{Reserved: 100 * rate(readers)}}
}

func shared(name string, replicas ...bidding.Offer) Volume {
	return Volume{Name: name, ReadOnly: true, Request: bidding.Request{Floor: 100}, Min: 1, Max: 4, Replicas: replicas}
}

func spell(copies []Copy) string {
	var words []string
	for _, c := range copies {
		words = append(words, c.Volume+map[bool]string{false: "+", true: ">"}[c.Move]+c.To)
	}
	return strings.Join(words, " ")
}

func TestShed(t *testing.T) {
	// A scene is a source, a, that has long been crowded by p, q and r, and two destinations, of which b is the larger.
	type scene struct {
		Config
		a, b, c Backend
		p, q, r Volume
	}
	for name, c := range map[string]struct {
		change    func(*scene)
		shed, rep string
	}{
		"the busier half":       {func(*scene) {}, "p+b q+b", "p+b q+b"},
		"not crowded":           {func(s *scene) { s.a.Load.Reserved = 720 }, "", ""},
		"copying":               {func(s *scene) { s.a.Copying = true }, "", ""},
		"cooling down":          {func(s *scene) { s.a.LastCopy = epoch.Add(-59 * time.Second) }, "", ""},
		"cooled down":           {func(s *scene) { s.a.LastCopy = epoch.Add(-time.Minute) }, "p+b q+b", "p+b q+b"},
		"crowded destination":   {func(s *scene) { s.b.Load.Measured = 1700 }, "p+c q+c", "p+c q+c"},
		"under twice the floor": {func(s *scene) { s.b = sized(s.b, 0); s.c.Load.Reserved = 710 }, "", ""},
		"two at a time":         {func(s *scene) { s.Copies = 2; s.q.Max = 2 }, "p+b p+c q+b", "p+b p+c q+b"},
		"the contract forbids one": {
			func(s *scene) { s.p.Allows = func(add, remove string) bool { return add != "b" && remove == "" } }, "p+c q+b", "p+c q+b",
		},
		"the contract forbids all": {
			func(s *scene) { s.p.Allows = func(string, string) bool { return false } }, "q+b r+b", "q+b",
		},
		"already being copied": {func(s *scene) { s.p.Unsettled = []string{"b"} }, "q+b r+b", "p+c q+b"},
		"another replica has room": {
			func(s *scene) { s.p.Replicas = append(s.p.Replicas, replica(s.b, 0)) }, "q+b r+b", "p+c q+b",
		},
		"one move is enough":      {func(s *scene) { s.p.Max = 1 }, "p>b", "p>b q+b"},
		"a written volume moves":  {func(s *scene) { s.p.ReadOnly = false }, "p>b", "p>b q+b"},
		"crowded only lately":     {func(s *scene) { s.p.Max, s.a.CrowdedSince = 1, epoch.Add(-time.Minute) }, "q+b r+b", "p>b q+b"},
		"moved only lately":       {func(s *scene) { s.p.Max, s.p.Memory.ChangedAt = 1, epoch.Add(-time.Minute) }, "q+b r+b", "p>b q+b"},
		"destination is filling":  {func(s *scene) { s.p.Max, s.b.Copying = 1, true }, "p>c", "p>b q+b"},
		"destination would crowd": {func(s *scene) { s.p.Max, s.b.Load.Reserved = 1, 1400 }, "p>c", "p>b q+c"},
		"a reader is refused":     {func(s *scene) { s.a.Load.Reserved, s.r.Waiting, s.r.Request.Floor = 700, 1, 1500 }, "r+b", ""},
	} {
		s := scene{Config: Default(), a: backend("a", 800, 0), b: sized(backend("b", 0, 0), 2000), c: backend("c", 0, 0)}
		s.a.CrowdedSince = epoch.Add(-time.Hour)
		s.p, s.q, s.r = shared("p", replica(s.a, 3)), shared("q", replica(s.a, 2)), shared("r", replica(s.a, 2))
		c.change(&s)
		volumes, backends, rng := []Volume{s.r, s.q, s.p}, []Backend{s.a, s.c, s.b}, rand.New(rand.NewPCG(1, 1))
		if got := spell(s.Shed(epoch, s.a, volumes, backends, rng)); got != c.shed {
			t.Errorf("%s: Shed gave %q, want %q", name, got, c.shed)
		}
		if got := spell(s.Rep(epoch, s.a, volumes, backends, rng)); got != c.rep {
			t.Errorf("%s: Rep gave %q, want %q", name, got, c.rep)
		}
		if !slices.Equal(backends, []Backend{s.a, s.c, s.b}) {
			t.Errorf("%s: the caller's backends were changed", name)
		}
	}
}

func TestACopySaysWhy(t *testing.T) {
	a := backend("a", 800, 0)
	copies := Default().Shed(epoch, a, []Volume{shared("p", replica(a, 3))}, []Backend{backend("b", 0, 0)}, rand.New(rand.NewPCG(1, 1)))
	if want := "a has under 20% left: 800/s of 900/s is reserved, 300/s of it by this volume"; len(copies) != 1 || copies[0].Why != want {
		t.Errorf("got %+v, want one copy because %s", copies, want)
	}
}

func TestDestinations(t *testing.T) {
	backends := []Backend{sized(backend("b", 0, 0), 1000), sized(backend("c", 0, 0), 3000)}
	all := func(Backend) bool { return true }
	for destination, want := range map[Destination]int{Random: 1000, Weighted: 1500, LargestBandwidthFirst: 2000} {
		rng, larger := rand.New(rand.NewPCG(1, 1)), 0
		for range 2000 {
			if (Config{Destination: destination}).choose(backends, rng, all, all).Name == "c" {
				larger++
			}
		}
		if larger < want-80 || larger > want+80 {
			t.Errorf("%s chose the larger %d times in 2000, want about %d", destination, larger, want)
		}
	}
}

func TestRebid(t *testing.T) {
	full := replica(backend("b", 0, 0), 0)
	full.Full = true
	for name, c := range map[string]struct {
		from, to bidding.Offer
		want     int
	}{
		"only until it is uncrowded": {replica(backend("a", 900, 0), 9), replica(backend("b", 0, 0), 0), 2},
		"not from one with room":     {replica(backend("a", 700, 0), 7), replica(backend("b", 0, 0), 0), 0},
		"not to a full ledger":       {replica(backend("a", 900, 0), 9), full, 0},
		"not to swap places":         {replica(backend("a", 800, 0), 8), replica(backend("b", 700, 0), 7), 0},
	} {
		got, wait := Default().Rebid(epoch, shared("p", c.to, c.from))
		if want := slices.Repeat([]Transfer{{"a", "b"}}, c.want); !slices.Equal(got, want) || wait != 0 {
			t.Errorf("%s: got %v and a wait of %v, want %v", name, got, wait, want)
		}
	}
}

func TestAVolumeWaitsItsTurnOnlyIfItHasCompany(t *testing.T) {
	for use, want := range map[rate]int{1000: 400, 500: 200, 50: 100} {
		from := bidding.Offer{Backend: backend("a", 0, 1000).Backend, Readers: 2, Load: bidding.Load{Measured: use}}
		v, turns := shared("p", from, replica(backend("b", 0, 0), 0)), 0
		for i := range 400 {
			transfers, wait := Default().Rebid(epoch.Add(time.Duration(i)*turn+time.Second), v)
			if len(transfers) > 0 {
				turns++
			} else if wait != turn-time.Second {
				t.Fatalf("told to wait %v, want until the next turn", wait)
			}
		}
		if turns < want-30 || turns > want+30 {
			t.Errorf("using %d of 1000, it had %d turns of 400, want about %d", use, turns, want)
		}
	}
}

func TestCool(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Volume)
		want   string
	}{
		"the least loaded":        {func(*Volume) {}, "b"},
		"the newest of equals":    {func(v *Volume) { v.Replicas[0] = replica(backend("a", 100, 0), 1) }, "b"},
		"at its minimum":          {func(v *Volume) { v.Min = 2 }, ""},
		"one is not in sync":      {func(v *Volume) { v.Unsettled = []string{"c"} }, ""},
		"a reader is waiting":     {func(v *Volume) { v.Waiting = 1 }, ""},
		"the contract needs it":   {func(v *Volume) { v.Allows = func(_, remove string) bool { return remove != "b" } }, "a"},
		"the other would be warm": {func(v *Volume) { v.Replicas[0] = replica(backend("a", 500, 0), 5) }, ""},
		"the last stays":          {func(v *Volume) { v.Min, v.Replicas = 0, []bidding.Offer{replica(backend("a", 0, 0), 0)} }, ""},
	} {
		v := shared("p", replica(backend("a", 200, 0), 2), replica(backend("b", 100, 0), 1))
		v.Memory.ColdSince = epoch.Add(-time.Hour)
		c.change(&v)
		if got := Default().Cool(epoch, v); got.Drop != c.want || !got.Memory.ColdSince.IsZero() || got.Wait != 0 {
			t.Errorf("%s: got %+v, want to drop %q and start afresh", name, got, c.want)
		}
	}
}

func TestCoolingStoresOnceAndSaysWhenToAskAgain(t *testing.T) {
	c, v := Default(), shared("p", replica(backend("a", 0, 0), 0), replica(backend("b", 0, 0), 0))
	first := c.Cool(epoch, v)
	v.Memory = first.Memory
	later := c.Cool(epoch.Add(time.Minute), v)
	if first.Wait != c.ColdAfter || later != (Cooling{Memory: v.Memory, Wait: c.ColdAfter - time.Minute}) {
		t.Errorf("got %+v, and a minute later %+v", first, later)
	}
	if got := c.Cool(epoch.Add(first.Wait), v); got.Drop != "b" {
		t.Errorf("after the wait, got %+v", got)
	}
}

func TestBackoffIsBoundedAndForgotten(t *testing.T) {
	for gap, want := range map[time.Duration]time.Duration{time.Hour: 4 * time.Hour, 30 * time.Hour: maxBackoff, 48 * time.Hour: 0} {
		if got := Default().afterCopy(epoch.Add(gap), Memory{ChangedAt: epoch, Backoff: time.Hour}, false); got != (Memory{Backoff: want}) {
			t.Errorf("wanted again after %v: got %+v, want a back-off of %v", gap, got, want)
		}
	}
}

func TestValidate(t *testing.T) {
	if err := Default().Validate(); err != nil {
		t.Fatal(err)
	}
	for want, spoil := range map[string]func(*Config){
		"bid weights":            func(c *Config) { c.Weights.Trend = 2 },
		"headroomPercent is 0":   func(c *Config) { c.HeadroomPercent = 0 },
		"headroomPercent is 51":  func(c *Config) { c.HeadroomPercent = 51 },
		"copies is 0":            func(c *Config) { c.Copies = 0 },
		"copies is 9":            func(c *Config) { c.Copies = 9 },
		`destination is "first"`: func(c *Config) { c.Destination = "first" },
		"cooldown is -1s":        func(c *Config) { c.Cooldown = -time.Second },
		"moveAfter is -1s":       func(c *Config) { c.MoveAfter = -time.Second },
		"coldAfter is 0s":        func(c *Config) { c.ColdAfter = 0 },
	} {
		c := Default()
		spoil(&c)
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
