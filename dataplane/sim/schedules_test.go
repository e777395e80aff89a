package sim

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// The volume is tiny, so that requests and repairs collide. Its last region and extent are short.
var tiny = geometry.Geometry{Extent: 2 * geometry.BlockSize, Region: 4 * geometry.BlockSize}

const (
	tinySize = 19 * geometry.BlockSize

	faultsPerRun = 12
	// settleLimit is how long a volume may take to be whole once the faults have ended.
	settleLimit = 3 * time.Minute
)

// startClients keeps a few requests going on a device for as long as it lives,
// even once it has been deposed. Region 0 is only read.
func (s *schedule) startClients(d *device) {
	clients, commit := 1+s.rand.IntN(5), 0
	if s.oneIn(4) {
		// A database flushes after the same few writes, mostly. Replicas then flush ahead of it.
		clients, commit = 1, 1+s.rand.IntN(2)
	}
	// scan counts down a run of reads with no pause, which has the device polled.
	scan := 0
	for range clients {
		var next func()
		written := 0
		next = func() {
			if d.gone || s.enabled == nil || s.sharing {
				return
			}
			if !d.opened {
				s.after(100*time.Millisecond, next)
				return
			}
			op, offset, length := s.anyRequest(d)
			if scan == 0 && s.oneIn(150) {
				scan = 30
			}
			if scan > 0 {
				for scan--; op != block.Read; {
					op, offset, length = s.anyRequest(d)
				}
			} else if commit > 0 && !s.oneIn(10) {
				for written < commit && op != block.Write {
					op, offset, length = s.anyRequest(d)
				}
				if written++; written > commit {
					op, offset, length, written = block.Flush, 0, 0, 0
				}
			}
			s.model.request(d, op, offset, length, func(err error) {
				if err == nil && scan > 0 {
					s.after(0, next)
				} else if err == nil || d == s.device() {
					s.after(s.thinkTime(), next)
				}
			})
		}
		s.after(0, next)
	}
}

func (s *schedule) anyRequest(d *device) (op block.Op, offset, length int64) {
	op = []block.Op{block.Read, block.Read, block.Read, block.Write, block.Write, block.Write, block.Write, block.Zero, block.Flush}[s.rand.IntN(9)]
	if op == block.Flush {
		return op, 0, 0
	}
	unit, from, to := int64(geometry.BlockSize), s.geometry.Region, d.size
	if s.oneIn(4) {
		unit = sectorSize
	}
	if op == block.Read {
		from = 0
	} else if s.now/(30*time.Second)%2 == 0 {
		// The other regions rest, and are sealed.
		to = from + s.geometry.Region
	}
	offset = from + s.rand.Int64N((to-from)/unit)*unit
	return op, offset, min((1+s.rand.Int64N(5*geometry.BlockSize/unit))*unit, to-offset)
}

func (s *schedule) thinkTime() time.Duration {
	if s.oneIn(12) {
		return s.upTo(15 * time.Second)
	}
	return s.upTo(time.Millisecond)
}

// run plays one seed, and returns its world. If it rewinds, the record goes back in time and is lost, each at least once.
func run(seed uint64, rewinds bool, story io.Writer) *world {
	l := layout{disks: []int{3, 2, 3, 2, 1}[seed%5]}
	if seed%3 == 0 {
		l = []layout{{1, 1}, {0, 1}, {1, 1}, {2, 1}, {0, 2}}[seed%5]
	}
	w := newWorld(seed, l, tinySize, tiny, story)
	defer w.stop()
	s := newSchedule(w, rewinds)
	if w.oneIn(6) {
		w.ceilings.IOPS = 50
	}
	if seed%4 == 0 {
		w.ceilings.Floor.IOPS = 50
	}
	w.nodes[0].squeezed = seed%5 == 0
	w.memoryLimit = []int64{0, 0, 0, 0, 1, 8, 40}[seed%7] * geometry.BlockSize
	if w.oneIn(3) {
		// A target this tight has reads hedged.
		w.ceilings.Latency = readplan.Target{Fraction: 0.99, Within: time.Millisecond + w.upTo(8*time.Millisecond)}
		for _, n := range w.nodes {
			n.readCost = w.rand.Float64()
		}
	}
	d := w.attach(s.nodes[w.rand.IntN(len(w.nodes))])
	w.until(settleLimit, w.whole)
	d.engine.Use()
	_ = w.do(block.Write, 0, tiny.Region) // The model checks the outcome.
	w.model.used = w.do(block.Flush, 0, 0) == nil
	w.pass(15 * time.Second)
	s.startClients(d)

	restoreAt, loseAt := w.rand.IntN(faultsPerRun), w.rand.IntN(faultsPerRun)
	for i := range faultsPerRun {
		if s.nextFault(); i == restoreAt {
			s.restoreRecord()
		}
		if i == loseAt {
			s.loseRecord()
		}
	}
	s.endFaults()
	s.settleRecord()
	w.model.checkPoints()
	w.copyPoints()
	if w.verify(); l.buckets == 0 && len(w.members()) > 0 && w.failure == nil {
		s.share()
	}
	return w
}

// nextFault waits for events and not for a time, so most faults land in the thick of things.
func (s *schedule) nextFault() {
	steps := 1 + s.rand.IntN([]int{30, 300, 1500}[s.rand.IntN(3)])
	s.until(time.Minute, func() bool { steps--; return steps < 0 })
	if s.device().gone {
		s.takeOver()
	}
	s.model.checkPoints()
	s.inject()
}

func (s *schedule) endFaults() {
	s.pass(5 * time.Second)
	s.enabled, s.killWithin, s.killAtCommit = nil, 0, false
	s.pass(longestFault)
}

// verify checks that a volume which is left alone mends itself, and holds what it should.
func (w *world) verify() {
	// A second restore can bring back a set that the engine never knew of. Its next proposal would depose it.
	if w.device().gone || w.oneIn(3) || w.device().serving() && lineage.Compare(w.status().Known.Lineage, w.record.lineage) != lineage.Known {
		w.attach(w.nodes[w.rand.IntN(len(w.nodes))])
	}
	gone := func() bool { return len(w.members()) == 0 && w.status().Phase == engine.Failed }
	settled := func() bool { return w.whole() || gone() }
	emptied := func(n *node) bool { return n.bucket != nil && !slices.Contains(w.members(), n) }
	if !w.until(settleLimit, settled) && slices.ContainsFunc(w.holders(), emptied) {
		// A bucket has no connection to lose, so its loss shows only when it is next used.
		_ = w.do(block.Flush, 0, 0)
	}
	if !w.until(settleLimit, settled) {
		w.failf("the volume did not become whole: %+v", w.status())
	}
	if w.failure != nil || gone() {
		return
	}
	w.device().engine.Scrub(0)
	w.until(settleLimit, w.whole)
	_ = w.do(block.Flush, 0, 0)
	w.model.checkIdentical()
	for offset := int64(0); offset < w.size; offset += geometry.BlockSize {
		_ = w.do(block.Read, offset, geometry.BlockSize)
	}

	faulty := w.outlastFault()

	// After a clean detach there is nothing to compare.
	w.until(settleLimit, w.whole)
	w.device().engine.Finish()
	if !w.until(settleLimit, func() bool { return w.status().Finished }) {
		w.failf("the engine did not finish: %+v", w.status())
	}
	// A store gives up if the fault has left it unsure of a commit, and an idle engine does not find out.
	clean := !slices.Contains(w.device().host.settleBuckets(), faulty)
	w.device().node.killAgent()
	w.device().gone = true
	w.device().node.startAgent()
	d := w.attach(w.nodes[0])
	if w.until(settleLimit, func() bool { return d.opened }); clean && w.status().Repairing {
		w.failf("a volume that was detached cleanly needs repair")
	}
}

// outlastFault checks that I/O goes on past a fault that would last for ever. It returns the node that had it, if any.
func (w *world) outlastFault() *node {
	n := w.holders()[w.rand.IntN(len(w.holders()))]
	if len(w.holders()) < 2 || len(w.model.damage) > 0 {
		return nil
	}
	w.model.excuse(n)
	switch w.model.refusals = false; w.rand.IntN(3) {
	case 0:
		n.disk.hungUntil = w.now + time.Hour
	case 1:
		n.disk.full = true
	default:
		n.disk.failing = true
	}
	w.tell("%s: the disk is now %+v", n.name, n.disk)
	_ = w.do(block.Write, sectorSize, w.size-sectorSize)
	_ = w.do(block.Flush, 0, 0)
	_ = w.do(block.Read, 0, w.size)
	n.disk.hungUntil, n.disk.full, n.disk.failing = 0, false, false
	// Requests to a bucket that the fault has caught are still to time out.
	w.pass(3 * requestTimeout)
	return n
}

func TestMain(m *testing.M) {
	// A world is small and makes much garbage, so collecting would take a third of the time.
	debug.SetGCPercent(1600)
	m.Run()
}

func number(t *testing.T, variable string, otherwise uint64) uint64 {
	text := os.Getenv(variable)
	if text == "" {
		return otherwise
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", variable, err)
	}
	return n
}

func TestSchedules(t *testing.T) { playSchedules(t, false, 200) }

func TestSchedulesWithRestores(t *testing.T) { playSchedules(t, true, 100) }

func playSchedules(t *testing.T, rewinds bool, everyday uint64) {
	if seed := number(t, "SLUICE_SIM_SEED", 0); seed != 0 {
		if w := run(seed, rewinds, os.Stdout); w.failure != nil {
			t.Fatal(w.failure)
		}
		return
	}
	seeds := number(t, "SLUICE_SIM_SEEDS", everyday)
	var reads, flushes, attaches, failures, deletions, lateCommits, seals, sharedReads, lateReads, points, pointReads, copies, growths int
	var restores, losses, forwards, forks int
	var fast shortcuts
	for seed := uint64(1); seed <= seeds && failures < 5; seed++ {
		w := run(seed, rewinds, nil)
		if w.failure != nil {
			t.Errorf("SLUICE_SIM_SEED=%d: %v", seed, w.failure)
			failures++
		}
		reads, flushes, attaches = reads+w.model.checkedReads, flushes+w.model.flushes, attaches+len(w.devices)
		seals, sharedReads, lateReads = seals+len(w.model.seals), sharedReads+w.model.sharedReads, lateReads+w.model.lateReads
		points, pointReads, copies, growths = points+w.model.pointsTaken, pointReads+w.model.pointReads, copies+w.model.pointCopies, growths+w.model.growths
		restores, losses = restores+w.restores.count-w.restores.lost, losses+w.restores.lost
		forwards, forks = forwards+w.restores.forwards, forks+len(w.restores.kept)
		fast.add(w.shortcuts)
		for _, n := range w.nodes {
			if n.bucket != nil {
				deletions, lateCommits = deletions+n.bucket.deletions, lateCommits+n.bucket.lateCommits
			}
		}
	}
	t.Logf("%d schedules: %d reads checked, %d flushes, %d attaches; in buckets %d deletions and %d late commits",
		seeds, reads, flushes, attaches, deletions, lateCommits)
	t.Logf("%d seals, and %d reads by readers, of which %d came after a later writer", seals, sharedReads, lateReads)
	t.Logf("%d snapshot points, read %d times after a power cut and copied %d times; %d growths", points, pointReads, copies, growths)
	t.Logf("the record went back %d times, was lost %d times and came forward %d times; %d forks were kept", restores, losses, forwards, forks)
	t.Logf("on the fast path: %+v", fast)
	if !t.Failed() && min(fast.asyncReads, fast.polled, fast.held, 2*fast.coveredFlushes) < int(seeds) {
		t.Error("the schedules passed the fast path by")
	}
	if rewinds {
		// No snapshot point is recorded while the record is in doubt, which is about half the time.
		points, copies = 2*points, 2*copies
	}
	if n := int(seeds); !t.Failed() && (reads < 30*n || flushes < 5*n || deletions < n || lateCommits < n/20 ||
		seals < n || sharedReads < 30*n || lateReads < n || points < n/2 || copies < n/10 || growths < n/10 || rewinds && min(restores, losses, forwards) < n) {
		t.Error("the schedules got too little I/O through to show anything")
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	wallClock := regexp.MustCompile(`time=\S+`)
	for seed := uint64(1); seed <= 9; seed++ {
		var stories [2]bytes.Buffer
		for i := range stories {
			w := run(seed, seed%2 == 0, &stories[i])
			_, _ = fmt.Fprintln(&stories[i], w.count, w.rand.Uint64())
		}
		if !bytes.Equal(wallClock.ReplaceAll(stories[0].Bytes(), nil), wallClock.ReplaceAll(stories[1].Bytes(), nil)) {
			t.Errorf("seed %d ran in two ways", seed)
		}
	}
}
