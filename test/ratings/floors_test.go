//go:build cluster

package ratings

import (
	"cmp"
	"flag"
	"fmt"
	"regexp"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/rand"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

var (
	length = flag.Duration("length", 10*time.Second, "how long a floor is measured beside neighbours; other rates take half of that")
	cases  = flag.String("cases", "", "a pattern for the floors to try, such as 'iops, writes'")
)

const (
	mebibytes = 512
	form      = "size: 512Mi, volumeMode: Block, replicas: {min: 3}"

	// leastAdmitted is the part of a lone volume's rate that a floor may be, and leastAttained the part of that which must be
	// delivered.
	leastAdmitted, leastAttained = 0.5, 0.97
)

// A kind is one of the two floors, with the load for which it holds.
type kind struct {
	field, load string
	// tooHigh is more than any disk has.
	tooHigh int64
	rate    func(h.FioDirection) float64
}

var kinds = []kind{
	{"iops", "--bs=4k --iodepth=32", 1e9, func(d h.FioDirection) float64 { return d.IOPS }},
	{"bandwidth", "--bs=1M --iodepth=8", 1 << 40, func(d h.FioDirection) float64 { return d.BytesPerSecond }},
}

// mixes are values of readPercent. Writes leave it out.
var mixes = []struct {
	name, stated string
	reads        int
}{{"reads", "100", 100}, {"writes", "null", 0}, {"mix", "70", 70}}

const direct = "--direct=1 --ioengine=libaio --rw=randrw --time_based --norandommap "

func (k kind) measure(pod *h.Pod, reads int, length time.Duration) float64 {
	job := pod.Fio(fmt.Sprintf(direct+"%s --rwmixread=%d --ramp_time=1 --runtime=%dms", k.load, reads, length.Milliseconds()))
	return k.rate(job.Read) + k.rate(job.Write)
}

// ask changes a volume's contract, and returns the answer's reason and message.
func ask(t *testing.T, v *h.Volume, contract string) (reason, message string) {
	t.Helper()
	h.Must(t, h.TryPatch(v.Object(), "{spec: {"+contract+"}}"))
	h.Await(t, "the answer to "+contract, func() error {
		object, p := v.Get(), v.Placement()
		asked := cmp.Or(p.Spec.Requested, &p.Spec.Contract)
		c := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractApplied)
		if !equality.Semantic.DeepEqual(*asked, object.Spec.Contract) || c == nil || c.ObservedGeneration != p.Generation {
			return fmt.Errorf("the placement has %+v, and says %v", *asked, c)
		}
		reason, message = c.Reason, c.Message
		return nil
	})
	return reason, message
}

func mustHave(t *testing.T, v *h.Volume, contract string) {
	t.Helper()
	if reason, message := ask(t, v, contract); reason != api.ReasonApplied {
		t.Fatalf("%s was refused: %s", contract, message)
	}
}

// takeLargest gives a volume the floor that a refusal names, and checks that no more is admitted.
func (k kind) takeLargest(t *testing.T, v *h.Volume, readPercent string) float64 {
	t.Helper()
	contract := func(floor int64) string {
		return fmt.Sprintf("readPercent: %s, %s: {reserved: %d}", readPercent, k.field, floor)
	}
	_, refusal := ask(t, v, contract(k.tooHigh))
	advice := regexp.MustCompile(`Lower \w+\.reserved to ([0-9.]+\w*)`).FindStringSubmatch(refusal)
	if advice == nil {
		t.Fatalf("the answer to far too much is %q", refusal)
	}
	quantity := resource.MustParse(advice[1])
	largest := quantity.Value()
	// The advice is rounded down to a tenth of its unit, so a hundredth at a time is added while that fits.
	for step, most := largest/100, largest+largest/8; ; largest += step {
		if reason, _ := ask(t, v, contract(largest+step)); reason != api.ReasonApplied {
			break
		} else if largest > most {
			t.Fatalf("%d is admitted, after the refusal %q", largest, refusal)
		}
	}
	mustHave(t, v, contract(largest))
	return float64(largest)
}

func atLeast(t *testing.T, what string, got, of, least float64) {
	t.Helper()
	if t.Logf("%s: %.0f, %.0f%% of %.0f", what, got, 100*got/of, of); got < least*of {
		t.Errorf("%s: want at least %.0f%%", what, 100*least)
	}
}

func TestTheLargestFloorIsLargeAndIsDelivered(t *testing.T) {
	settled(t)
	ns, everywhere := h.NewNamespace(t).Unbounded(), h.On(h.Nodes...)
	var pods []*h.Pod
	for i, name := range []string{"holder", "streams", "random"} {
		pods = append(pods, ns.Request(name, "{"+form+"}", everywhere).RequestPod(name, h.Nodes[i], h.WithCPU))
	}
	for _, pod := range pods {
		pod.AwaitReady()
		pod.Fio(fmt.Sprintf("--direct=1 --ioengine=libaio --rw=write --bs=1M --iodepth=8 --size=%dM --end_fsync=1", mebibytes))
	}
	holder := pods[0]
	crowd := func() (neighbours []*h.Background) {
		for i, size := range []string{"1M", "4k"} {
			pod, name := pods[i+1], "load-"+rand.String(5)
			neighbours = append(neighbours, pod.Background(name, pod.FioCommand(direct+"--iodepth=32 --runtime=600 --bs="+size)+` &
				until [ -e $self.stop ]; do sleep 0.1; done; kill -INT $!; wait $! || true`))
		}
		return neighbours
	}

	for _, k := range kinds {
		for _, mix := range mixes {
			what := k.field + ", " + mix.name
			if !regexp.MustCompile(*cases).MatchString(what) {
				continue
			}
			lone := k.measure(holder, mix.reads, *length/2)
			floor := k.takeLargest(t, holder.Volume, mix.stated)
			atLeast(t, what+": the largest floor", floor, lone, leastAdmitted)
			atLeast(t, what+": delivered alone", k.measure(holder, mix.reads, *length/2), floor, leastAttained)
			neighbours := crowd()
			atLeast(t, what+": delivered beside neighbours", k.measure(holder, mix.reads, *length), floor, leastAttained)
			for _, n := range neighbours {
				job := h.ParseFio(t, n.Stop())
				if t.Logf("%s: %s had %.0f IOPS", what, n.Pod.Name, job.Read.IOPS+job.Write.IOPS); job.Read.Bytes == 0 || job.Write.Bytes == 0 {
					t.Errorf("%s: the neighbour %s did nothing", what, n.Pod.Name)
				}
			}
			mustHave(t, holder.Volume, "readPercent: null, "+k.field+": null")
		}
	}
}

func TestALatencyTargetNeedsNothingStated(t *testing.T) {
	settled(t)
	ns := h.NewNamespace(t)
	pod := ns.Request("log", "{"+form+"}", h.On(h.Nodes...)).Pod("writer", h.Node1, h.WithCPU)
	// These are a database's commits, with none of its own work.
	report := pod.Sh(pod.FioCommand("--direct=1 --rw=write --bs=8k --size=16M --fdatasync=1 --time_based --runtime=3 --percentile_list=99"))
	tail := regexp.MustCompile(`(?s)"sync" : \{.*?"99.000000" : (\d+)`).FindStringSubmatch(report)
	if tail == nil {
		t.Fatalf("fio has no percentile of its flushes:\n%s", report)
	}
	p99, err := time.ParseDuration(tail[1] + "ns")
	h.Must(t, err)
	t.Logf("the p99 of its flushes is %v", p99)

	reason, refusal := ask(t, pod.Volume, "latency: {percentile: 99, within: 10us}")
	if t.Log(refusal); reason != api.ReasonLatencyUnattainable {
		t.Errorf("the answer to 10µs is %s", reason)
	}
	mustHave(t, pod.Volume, fmt.Sprintf("latency: {percentile: 99, within: %dus}", p99.Microseconds()*3/2))
}
