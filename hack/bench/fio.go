package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"time"
)

// A workload is one row of the results.
type workload struct {
	name, unit string
	options    string
}

const (
	perSecond = "IOPS"
	mebibytes = "MiB/s"

	loneRead     = "4 KiB random read, depth 1"
	deepReads    = "4 KiB random read, depth 32"
	commits      = "4 KiB write with fsync"
	freshCommits = "Commits on a fresh volume"
	database     = "pgbench on ext4"

	committing = "--rw=randwrite --bs=4k --iodepth=1 --ioengine=psync --fsync=1"
)

// workloads are the rows of the geometric mean.
var workloads = []workload{
	{loneRead, perSecond, "--rw=randread --bs=4k --iodepth=1"},
	{"4 KiB random write, depth 1", perSecond, "--rw=randwrite --bs=4k --iodepth=1"},
	{deepReads, perSecond, "--rw=randread --bs=4k --iodepth=32"},
	{"4 KiB random write, depth 32", perSecond, "--rw=randwrite --bs=4k --iodepth=32"},
	{"1 MiB sequential read", mebibytes, "--rw=read --bs=1M --iodepth=8"},
	{"1 MiB sequential write", mebibytes, "--rw=write --bs=1M --iodepth=8"},
	{commits, perSecond, committing},
}

var furtherWorkloads = []workload{
	{"16 committing writers", perSecond, committing + " --numjobs=16"},
	// It meets no block twice, and stops if it has met them all.
	{freshCommits, perSecond, committing + " --random_generator=lfsr --time_based=0 --fallocate=none"},
	{name: database, unit: "tps"},
}

func (o options) choose(from []workload) []workload {
	return slices.DeleteFunc(slices.Clone(from), func(w workload) bool { return !o.rows.MatchString(w.name) })
}

// A sample is what one run gave.
type sample struct {
	rate float64
	// p99 is the latency and cpu the whole machine's time for a request, in microseconds.
	p99, cpu float64
}

type fioLatency struct {
	Percentile map[string]float64 `json:"percentile"`
}

func (l fioLatency) p99() float64 { return l.Percentile["99.000000"] / 1e3 }

type fioDirection struct {
	Bytes    float64 `json:"io_bytes"`
	Requests float64 `json:"total_ios"`
	// Milliseconds includes the flush at the end.
	Milliseconds float64    `json:"runtime"`
	Latency      fioLatency `json:"lat_ns"`
}

type fioJob struct {
	Read, Write fioDirection
	Sync        struct {
		Latency fioLatency `json:"lat_ns"`
	}
}

func fio(r *rig, args ...string) ([]fioJob, error) { return fioIn(r, "", args...) }

// fioIn joins a cgroup first, if it is given one. With its own option for that, fio crashes.
func fioIn(r *rig, cgroup string, args ...string) ([]fioJob, error) {
	argv := slices.Concat(strings.Fields(
		"fio --output-format=json --thread --direct=1 --ioengine=libaio --norandommap --randrepeat=0 --end_fsync=1 --lat_percentiles=1"), args)
	if cgroup != "" {
		argv = append([]string{"sh", "-c", `echo $$ >"$0/cgroup.procs" && exec "$@"`, cgroup}, argv...)
	}
	out, err := r.output(argv[0], argv[1:]...)
	if err != nil {
		return nil, err
	}
	var report struct{ Jobs []fioJob }
	if err := json.Unmarshal([]byte(out), &report); err != nil || len(report.Jobs) == 0 {
		return nil, errors.Join(fmt.Errorf("fio printed %.500q", out), err)
	}
	return report.Jobs, nil
}

func jobOn(target string) []string {
	return []string{"--name=job", "--filename=" + strings.ReplaceAll(target, ":", `\:`)}
}

func timed(length time.Duration) []string {
	return []string{"--time_based", fmt.Sprintf("--runtime=%dms", length.Milliseconds())}
}

func fill(r *rig, target string) error {
	_, err := fio(r, append(strings.Fields("--rw=write --bs=1M --iodepth=8"), jobOn(target)...)...)
	return err
}

// run measures the targets together.
func (w workload) run(r *rig, length time.Duration, targets ...string) (sample, error) {
	args := slices.Concat(timed(length), strings.Fields(w.options), []string{"--group_reporting"})
	for _, target := range targets {
		args = append(args, jobOn(target)...)
	}
	var jobs []fioJob
	busy, err := busyTimeOf(func() (err error) {
		jobs, err = fio(r, args...)
		return err
	})
	if err != nil {
		return sample{}, err
	}
	done := jobs[0].Read
	if done.Requests == 0 {
		done = jobs[0].Write
	}
	amount := done.Requests
	if w.unit == mebibytes {
		amount = done.Bytes / (1 << 20)
	}
	return sample{
		rate: amount / done.Milliseconds * 1e3,
		p99:  done.Latency.p99() + jobs[0].Sync.Latency.p99(),
		cpu:  float64(busy.Microseconds()) / done.Requests,
	}, nil
}

func busyTimeOf(work func() error) (time.Duration, error) {
	before, err := busyTime()
	if err == nil {
		err = work()
	}
	if err != nil {
		return 0, err
	}
	after, err := busyTime()
	return after - before, err
}

// busyTime is the time for which the machine's processors have worked.
func busyTime() (time.Duration, error) {
	const tick = 10 * time.Millisecond
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	var user, nice, system, idle, waiting, hard, soft time.Duration
	_, err = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &hard, &soft)
	return (user + nice + system + hard + soft) * tick, err
}

// series has one thing's samples, by round.
type series []sample

// interleave runs each of n things in every round, each round starting with another.
// Those in halved sit out every second round.
func interleave(rounds, n int, run func(i int) (sample, error), halved ...int) ([]series, error) {
	runs := make([]series, n)
	for round := range rounds {
		for k := range n {
			i := (round + k) % n
			if round%2 == 1 && slices.Contains(halved, i) {
				continue
			}
			s, err := run(i)
			if err != nil {
				return nil, err
			}
			runs[i] = append(runs[i], s)
		}
	}
	return runs, nil
}

func (all series) medians() sample {
	var rates, p99s, cpus []float64
	for _, s := range all {
		rates, p99s, cpus = append(rates, s.rate), append(p99s, s.p99), append(cpus, s.cpu)
	}
	return sample{rate: median(rates), p99: median(p99s), cpu: median(cpus)}
}

// against compares the rates round by round, since the machine's speed drifts by more than they differ.
func (all series) against(base series) string {
	percents := make([]float64, len(all))
	for i := range all {
		percents[i] = 100 * all[i].rate / base[i].rate
	}
	low, high := medianBounds(percents)
	return fmt.Sprintf("%.0f%% (%.0f to %.0f)", median(percents), low, high)
}

// medianBounds is a 95% confidence interval for the median, by the sign test. With under six values it is only their range.
func medianBounds(values []float64) (low, high float64) {
	slices.Sort(values)
	n := float64(len(values))
	outside := max(0, int((n-1.96*math.Sqrt(n))/2)-1)
	return values[outside], values[len(values)-1-outside]
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
