package scheduler

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var (
	anySize  = rapid.OneOf(rapid.IntRange(0, 8*kib), rapid.IntRange(0, mib))
	anyRates = rapid.Custom(func(t *rapid.T) Rates {
		return Rates{
			BytesPerSecond: rapid.SampledFrom([]int64{0, mib, 50 * mib, 4000 * mib}).Draw(t, "bandwidth"),
			IOPS:           rapid.SampledFrom([]int64{0, 10, 2000, 1e6}).Draw(t, "iops"),
		}
	})
	anyContract = rapid.Custom(func(t *rapid.T) Contract {
		return Contract{
			Floor: Rates{
				BytesPerSecond: rapid.SampledFrom([]int64{0, 0, 1, 10 * mib, math.MaxInt64}).Draw(t, "bandwidth"),
				IOPS:           rapid.SampledFrom([]int64{0, 0, 1, 500}).Draw(t, "iops"),
			},
			Firm:     rapid.Bool().Draw(t, "firm"),
			Weight:   rapid.SampledFrom([]int{0, 1, 100, 10000}).Draw(t, "weight"),
			RealTime: rapid.Bool().Draw(t, "realTime"),
		}
	})
)

// model holds what any scheduler must do, whatever order it chooses.
type model struct {
	*Scheduler[int]
	now     time.Duration
	flows   []*Flow[int]
	added   int
	waiting map[int]bool
	// lastData is each flow's latest read or write to have started.
	lastData map[*Flow[int]]int
	running  []Request[int]
	// debt is how far what has been charged is ahead of the backend's rates.
	debt   time.Duration
	debtAt time.Duration
	// mostSlots is the most that the backend's rates have ever allowed.
	mostSlots int
}

func (m *model) dispatch(t *rapid.T) {
	for r, ok := m.Next(m.now); ok; r, ok = m.Next(m.now) {
		if !m.waiting[r.Item] {
			t.Fatalf("request %d started twice", r.Item)
		}
		delete(m.waiting, r.Item)
		m.running = append(m.running, r)
		if r.kind == Write {
			if r.Item < m.lastData[r.flow] {
				t.Fatalf("request %d started after %d", r.Item, m.lastData[r.flow])
			}
			m.lastData[r.flow] = r.Item
		}
		if r.route != byHurry && r.kind != Flush {
			m.debt, m.debtAt = max(0, m.debt-(m.now-m.debtAt))+m.paced.cost(r.bytes), m.now
		}
	}

	// Each of the three pacers may be ahead by its burst and one request.
	if limit := 3 * (burst + m.paced.cost(mib)); m.debt > limit {
		t.Fatalf("%v ahead of the rates, more than %v", m.debt, limit)
	}
	slots := 0
	for _, r := range m.running {
		if r.route != byHurry {
			slots++
		}
	}
	m.mostSlots = max(m.mostSlots, maxSlots)
	if m.Cost(0)*maxSlots < fastCostInFlight {
		m.mostSlots = fastSlots
	}
	if limit := 2*m.mostSlots + 1 + 2*flushSlots; slots > limit {
		t.Fatalf("%d requests on the disk, more than %d", slots, limit)
	}
	wake := m.Wake()
	if wake <= m.now {
		t.Fatalf("asks to be woken at %v, which has come", wake)
	}
	if len(m.waiting) == 0 && wake != Never {
		t.Fatalf("asks to be woken at %v with nothing to do", wake)
	}
	if len(m.waiting) > 0 && len(m.running) == 0 && wake > m.debtAt+m.debt {
		t.Fatalf("idles until %v, though the rates allow work from %v", wake, m.debtAt+m.debt)
	}
}

func (m *model) finish(i int) {
	m.Done(m.now, m.running[i])
	m.running = slices.Delete(m.running, i, i+1)
}

func TestEveryRequestStartsOnceInOrderAndAtTheRates(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &model{Scheduler: New[int](anyRates.Draw(t, "rates")), waiting: map[int]bool{}, lastData: map[*Flow[int]]int{}}
		// Virtual time wraps around on a backend that runs for long enough.
		origin := rapid.SampledFrom([]time.Duration{0, Never - 10*ms}).Draw(t, "origin")
		for _, q := range []*fairQueue[int]{&m.firm.due, &m.soft.due, &m.classes.flows[0], &m.classes.flows[1], &m.classes.flows[2]} {
			q.virtual, q.older, q.newer = origin, origin, origin
		}
		for _, c := range rapid.SliceOfN(anyContract, 1, 12).Draw(t, "contracts") {
			m.flows = append(m.flows, m.NewFlow(0, c))
		}
		flow := func(t *rapid.T) *Flow[int] { return m.flows[rapid.IntRange(0, len(m.flows)-1).Draw(t, "flow")] }
		add := func(t *rapid.T) {
			f, size := flow(t), anySize.Draw(t, "size")
			kind := rapid.SampledFrom([]Kind{Write, Write, Write, Flush, Permit, Prepaid}).Draw(t, "kind")
			for range rapid.IntRange(1, 32).Draw(t, "count") {
				m.added++
				m.waiting[m.added] = true
				m.Add(m.now, f, m.added, kind, size)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"":         m.dispatch,
			"add":      add,
			"add more": add,
			"finish": func(t *rapid.T) {
				for n := rapid.IntRange(1, 40).Draw(t, "count"); n > 0 && len(m.running) > 0; n-- {
					m.finish(rapid.IntRange(0, len(m.running)-1).Draw(t, "request"))
					m.dispatch(t)
				}
			},
			"wait":     func(t *rapid.T) { m.now += time.Duration(rapid.Int64Range(0, int64(2*sec)).Draw(t, "time")) },
			"contract": func(t *rapid.T) { m.SetContract(m.now, flow(t), anyContract.Draw(t, "contract")) },
			"hurry":    func(t *rapid.T) { m.Hurry(m.now, flow(t)) },
			"close": func(t *rapid.T) {
				m.Close(m.now, flow(t))
				m.flows = append(m.flows, m.NewFlow(m.now, anyContract.Draw(t, "contract")))
			},
			"share": func(t *rapid.T) {
				share := rapid.Float64Range(0, 1).Draw(t, "share")
				m.SetShare(share, rapid.Float64Range(share, 1).Draw(t, "limit"))
			},
			"rates": func(t *rapid.T) {
				if rates := anyRates.Draw(t, "rates"); rates != m.rates {
					m.SetRates(m.now, rates)
					m.debt, m.debtAt = 0, m.now
				}
			},
		})
		for len(m.waiting)+len(m.running) > 0 {
			if len(m.running) > 0 {
				m.finish(0)
			} else {
				m.now = m.Wake()
			}
			m.dispatch(t)
		}
		if m.inFlight != (occupancy{}) || m.firmInFlight != (occupancy{}) || m.queued != [classCount]int{} ||
			m.firmFlushes.inFlight+m.otherFlushes.inFlight != 0 || m.trickling {
			t.Fatalf("slots are still held: %+v", m.Scheduler)
		}
	})
}

func TestAdmittedFloorsAllHold(t *testing.T) {
	sizes := rapid.SampledFrom([]int{4 * kib, 16 * kib, 128 * kib, mib})
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(stated, disk{rates: fastDisk.rates, channels: 16, flush: ms})
		var holders []*client
		for range rapid.IntRange(1, 6).Draw(t, "holders") {
			floor := Rates{rapid.Int64Range(0, 45).Draw(t, "MiB/s") * mib, rapid.Int64Range(100, 1800).Draw(t, "iops")}
			if r.FirmFloors()+stated.Part(floor) <= 0.9 {
				l := load{size: sizes.Draw(t, "size"), depth: rapid.IntRange(4, 32).Draw(t, "depth")}
				holders = append(holders, r.start(Contract{Floor: floor, Firm: true}, l))
			}
		}
		for range rapid.IntRange(1, 8).Draw(t, "neighbours") {
			c := anyContract.Draw(t, "contract")
			c.Firm = false
			r.start(c, load{size: sizes.Draw(t, "size"), depth: 16, sync: rapid.Bool().Draw(t, "sync"), repair: rapid.Bool().Draw(t, "repair")})
		}
		const span = 2 * sec
		r.run(span)
		for _, h := range holders {
			floor := h.flow.contract.Floor
			owed := float64(floor.IOPS)
			if floor.BytesPerSecond > 0 {
				owed = min(owed, float64(floor.BytesPerSecond)/float64(h.size))
			} else if h.size > 4*kib {
				owed = stated.Part(floor) / stated.Cost(h.size).Seconds()
			}
			if got, want := h.flow.Stats(r.now).Ops, int64(0.97*owed*span.Seconds()); got < want {
				t.Fatalf("a floor of %+v got %d requests of %d bytes, want %d", floor, got, h.size, want)
			}
		}
	})
}

func TestPartKeepsTheFloorThatIsReachedFirst(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rates := anyRates.Draw(t, "rates")
		floor := Rates{rapid.Int64Range(0, 1<<30).Draw(t, "bandwidth"), rapid.Int64Range(0, 1e5).Draw(t, "iops")}
		size := rapid.IntRange(1, 2*mib).Draw(t, "size")
		iops := rates.Part(floor) / rates.Cost(size).Seconds() * (1 + 1e-9)
		hasIOPS, hasBandwidth := iops >= float64(floor.IOPS), iops*float64(size) >= float64(floor.BytesPerSecond)
		if !hasIOPS && !hasBandwidth || size <= 4*kib && !hasIOPS || size >= mib && !hasBandwidth {
			t.Fatalf("gets %.1f requests a second", iops)
		}
	})
	between(t, "both floors", stated.Part(Rates{10 * mib, 1000}), 0.4999, 0.5001)
}

func TestHeapYieldsTheEarliestTag(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h tagHeap[int]
		nodes := make([]node[int], 60)
		offsets := map[*node[int]]time.Duration{}
		origin := rapid.SampledFrom([]time.Duration{0, Never - 50}).Draw(t, "origin")
		for range 300 {
			n := &nodes[rapid.IntRange(0, len(nodes)-1).Draw(t, "node")]
			if offset := time.Duration(rapid.IntRange(-30, 100).Draw(t, "offset")); offset >= 0 {
				h.set(n, origin+offset)
				offsets[n] = offset
			} else {
				h.remove(n)
				delete(offsets, n)
			}
			if len(h.nodes) != len(offsets) {
				t.Fatalf("holds %d nodes, want %d", len(h.nodes), len(offsets))
			}
			for _, offset := range offsets {
				if first := offsets[h.nodes[0]]; offset < first {
					t.Fatalf("yields %d before %d", first, offset)
				}
			}
		}
	})
}
