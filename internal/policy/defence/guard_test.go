package defence

import (
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// besideEachKind runs a test beside three greedy neighbours of each kind, and gives it their rate alone.
func besideEachKind(t *testing.T, test func(t *testing.T, r *rig, others []*client, theirs float64)) {
	for kind, noise := range greedy {
		t.Run(kind, func(t *testing.T) {
			r := newRig(scheduler.Rates{})
			others := r.crowd(terms{}, noise)
			r.run(sec)
			test(t, r, others, alone(noise, len(others)))
		})
	}
}

func TestNobodyIsPacedWithoutCause(t *testing.T) {
	r := newRig(scheduler.Rates{})
	r.slowness = 0.25
	holder, other := r.start(terms{floor: 100}, greedy["random"]), r.start(terms{}, greedy["random"])
	own, others := r.rates(3*sec, holder, other)
	between(t, "the use of a disk that is four times as fast as was measured", (own+others)/float64(disk.IOPS), 3.95, 4.05)
	between(t, "the neighbour's part", others/(own+others), 0.4, 0.6)
}

func TestACommittingWriterGetsItsFloorAndTheOthersTheRest(t *testing.T) {
	floor := alone(committer, 1) / 2
	besideEachKind(t, func(t *testing.T, r *rig, others []*client, theirs float64) {
		writer := r.start(terms{floor: int64(floor)}, committer)
		r.run(sec)
		var total float64
		for range 10 {
			own, rest := r.rates(sec, writer, others...)
			total += own
			between(t, "the floor attained in a second", own/floor, 0.9, 1.1)
			between(t, "the neighbours' part", rest/theirs, 0.35, 0.6)
		}
		between(t, "the floor attained", total/10/floor, 1, 1.05)
		writer.stopped = true
		r.run(sec / 2)
		_, rest := r.rates(sec, writer, others...)
		between(t, "their part afterwards", rest/theirs, 0.95, 1.05)
	})
}

func TestAVolumeIsNotHeldToThePaceOfABadStart(t *testing.T) {
	single := load{size: 4 * kib, depth: 1}
	floor := alone(single, 1) * 0.7
	// A slow recovery refutes nothing, since the neighbours take up all that it gains.
	for _, c := range []struct{ bad, recovery, within time.Duration }{{2 * sec, 0, 3 * sec}, {3 * sec, 3 * sec, firstTrust}} {
		r := newRig(scheduler.Rates{})
		others := r.crowd(terms{}, greedy["random"])
		r.slowness = 1.8
		writer := r.start(terms{floor: int64(floor)}, single)
		r.run(c.bad)
		for range 100 {
			r.slowness -= 0.008
			r.run(c.recovery / 100)
		}
		r.run(c.within)
		own, _ := r.rates(5*sec, writer, others...)
		between(t, "the floor attained after a recovery of "+c.recovery.String(), own/floor, 1, 1.05)
	}
}

func TestAFloorBeyondReachGivesNearlyThePaceAloneAndStarvesNobody(t *testing.T) {
	pace := alone(committer, 1)
	besideEachKind(t, func(t *testing.T, r *rig, others []*client, theirs float64) {
		writer := r.start(terms{floor: int64(3 * pace)}, committer)
		own, rest := r.rates(20*sec, writer, others...)
		between(t, "the part of its pace alone", own/pace, 0.88, 1)
		between(t, "the neighbours' part", rest/theirs, 0.005, 0.12)
		between(t, "what it got of what it was owed", float64(writer.ended)*writer.worth.Seconds()/writer.owed.Seconds(), 1, 1.3)
	})
}

func TestALightVolumeTakesLittleFromTheOthers(t *testing.T) {
	light := committer
	light.pause = 500 * ms
	besideEachKind(t, func(t *testing.T, r *rig, others []*client, theirs float64) {
		_, rest := r.rates(20*sec, r.start(terms{floor: 2000}, light), others...)
		between(t, "the neighbours' part", rest/theirs, 0.9, 1.01)
	})
}

func TestALatencyTargetIsKeptForWritesAndFlushes(t *testing.T) {
	thinking := committer
	thinking.pause = 3 * ms
	besideEachKind(t, func(t *testing.T, r *rig, others []*client, theirs float64) {
		writer := r.start(terms{within: 8 * ms}, thinking)
		r.run(2 * sec)
		_, rest := r.rates(20*sec, writer, others...)
		between(t, "the part that is late", float64(writer.late)/float64(writer.timed), 0, 0.01)
		between(t, "the neighbours' part", rest/theirs, 0.25, 1)
	})
}

func TestNobodyGivesWayForLongToATargetThatItsVolumeSpoilsItself(t *testing.T) {
	r := newRig(scheduler.Rates{})
	hog, other := r.start(terms{within: ms}, greedy["random"]), r.start(terms{}, greedy["random"])
	r.run(5 * sec)
	own, others := r.rates(10*sec, hog, other)
	between(t, "the neighbour's part", others/(own+others), 0.4, 0.6)
}

func TestWhatOtherContractsTakeBeyondTheirFloorsGivesWayToo(t *testing.T) {
	floor := alone(committer, 1) / 2
	for name, theirs := range map[string]terms{
		"a small floor": {floor: 200}, "a Soft floor beyond the disk": {floor: 9000, soft: true}, "a tight target": {within: 10 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(scheduler.Rates{})
			others := r.crowd(theirs, greedy["random"])
			writer := r.start(terms{floor: int64(floor)}, committer)
			own, rest := r.rates(20*sec, writer, others...)
			between(t, "the floor attained", own/floor, 0.97, 1.1)
			between(t, "the neighbours' IOPS", rest, 600, 4000)
		})
	}
}

func TestAShallowQueueGetsItsFloorOnADiskSlowerThanStated(t *testing.T) {
	for kind, noise := range greedy {
		t.Run(kind, func(t *testing.T) {
			r := newRig(disk)
			r.slowness = 1.25
			others := append(r.crowd(terms{}, noise), r.crowd(terms{}, noise)...)
			own, _ := r.rates(20*sec, r.start(terms{floor: disk.IOPS * 6 / 10}, load{size: 4 * kib, depth: 4}), others...)
			between(t, "its part of the stated IOPS", own/float64(disk.IOPS), 0.6*0.97, 0.66)
		})
	}
}

func TestEveryOneOfManySqueezedVolumesHasATurnWithinSeconds(t *testing.T) {
	r := newRig(scheduler.Rates{})
	writer := r.start(terms{floor: 3000}, committer)
	var others []*client
	for range 60 {
		others = append(others, r.start(terms{}, load{size: mib, depth: 1}))
	}
	r.rates(20*sec, writer, others...)
	for _, c := range others {
		between(t, "the longest wait", c.longest.Seconds(), 0.1, 4)
	}
}

func TestADiskThatSlowsDoesNotLowerWhatIsOwed(t *testing.T) {
	floor := alone(committer, 1) * 0.7
	r := newRig(scheduler.Rates{})
	writer := r.start(terms{floor: int64(floor)}, committer)
	r.run(5 * sec)
	r.slowness = 2.5
	r.run(300 * sec)
	own, _ := r.rates(10*sec, writer)
	between(t, "the floor attained", own/floor, 0.5, 0.65)
	between(t, "the seconds owed", writer.owed.Seconds(), 9.9, 10.1)
}
