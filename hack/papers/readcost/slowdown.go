package readcost

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

const (
	within = 1500 * time.Millisecond
	// The tracker ticks ten times less often than in an engine, which keeps the
	// experiment short and can only make it slower to adapt.
	tick         = 10 * time.Second
	readsPerTick = 20
	readSize     = 4096
)

// A period is the reads of a stretch of time. Its cost includes probes.
type period struct{ reads, late, cost float64 }

func (p period) attainment() float64 { return 1 - p.late/p.reads }
func (p period) readCost() float64   { return p.cost / p.reads }

type slowdown struct{ before, after period }

// A volume reads from backends that are exactly as slow as their tables allow.
type volume struct {
	tracker  *readplan.Tracker
	replicas []readplan.Replica
	random   *rand.Rand
	now      time.Duration
	// cheapFactor multiplies the first backend's latency.
	cheapFactor time.Duration
}

func simulate(seed uint64, replicas []readplan.Replica) slowdown {
	v := volume{tracker: readplan.NewTracker(), replicas: replicas, random: rand.New(rand.NewPCG(seed, 0)), cheapFactor: 1}
	v.tracker.Configure(readplan.Target{Fraction: fraction, Within: within, ReadShare: new(1.0)}, replicas)
	v.tracker.SetReadable(1<<len(replicas) - 1)
	before := v.run(2 * time.Hour)
	v.cheapFactor = 2
	return slowdown{before, v.run(12 * time.Hour)}
}

func (v *volume) latency(replica int) time.Duration {
	steps, draw := v.replicas[replica].Latency, v.random.Float64()
	latency := 2 * steps[len(steps)-1].Within
	for _, step := range steps {
		if draw < step.Fraction {
			latency = step.Within
			break
		}
	}
	if replica == 0 {
		latency *= v.cheapFactor
	}
	return latency
}

func (v *volume) run(length time.Duration) period {
	var p period
	for end := v.now + length; v.now < end; v.now += tick {
		for range readsPerTick {
			v.read(&p)
		}
		probe := v.tracker.Tick(v.now)
		for i, r := range v.replicas {
			if probe.Has(i) {
				v.tracker.Answered(i, v.latency(i), readSize)
				p.cost += r.Cost
			}
		}
	}
	return p
}

// read follows one chain, and cancels the asks that lose.
func (v *volume) read(p *period) {
	chain, done := v.tracker.Pick(v.random.Float64(), readSize), time.Duration(math.MaxInt64)
	var ends [readplan.MaxChain]time.Duration
	sent := 0
	for ; sent < chain.Len && chain.Asks[sent].After < done; sent++ {
		ends[sent] = chain.Asks[sent].After + v.latency(chain.Asks[sent].Replica)
		done = min(done, ends[sent])
	}
	for i, ask := range chain.Asks[:sent] {
		p.cost += v.replicas[ask.Replica].Cost
		if ends[i] == done {
			v.tracker.Answered(ask.Replica, done-ask.After, readSize)
		} else {
			v.tracker.Abandoned(ask.Replica, done-ask.After, readSize)
		}
	}
	v.tracker.ReadDone(done, readSize)
	p.reads++
	if done > within {
		p.late++
	}
}
