package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	manyVolumes = 10
	slowFlush   = 50 * time.Millisecond
	// idleAfter is long enough for every region to be sealed.
	idleAfter = 20 * time.Second
)

// measureEdges shows what size, number and a slow replica cost Sluice.
func measureEdges(r *rig, o options) error {
	// The slow disk must outlast the nodes, which keep its files open.
	slow, err := mountSlowDisk(r)
	if err != nil {
		return err
	}
	s, err := startSluice(r)
	if err != nil {
		return err
	}
	if err := measureMemory(s); err != nil {
		return err
	}
	if o.rows.MatchString("slow flushes") {
		if err := measureSlowFlushes(s, slow, o); err != nil {
			return err
		}
	}
	return measureSizeAndNumber(s, o)
}

func (s *sluice) filledVolume(size int64, lastFolder string) (string, error) {
	device, err := s.volume(s.rig, len(s.nodes), size, lastFolder)
	if err == nil {
		err = fill(s.rig, device)
	}
	return device, err
}

// measureMemory counts the engine's node, which also holds a replica.
func measureMemory(s *sluice) error {
	const tebibyte = 1 << 40
	// The first volume opens the backends, and pays for all that a process makes only once.
	if _, err := s.volume(s.rig, len(s.nodes), volumeSize, ""); err != nil {
		return err
	}
	var before, after int64
	if err := s.nodes[0].Call("Node.Heap", false, &before); err != nil {
		return err
	}
	device, err := s.volume(s.rig, len(s.nodes), tebibyte, "")
	if err != nil {
		return err
	}
	if _, err := workloads[3].run(s.rig, time.Second, device); err != nil {
		return err
	}
	time.Sleep(idleAfter)
	if err := s.nodes[0].Call("Node.Heap", false, &after); err != nil {
		return err
	}
	fmt.Printf("an attached volume of 1 TiB, idle after random writes, holds %.1f MiB of heap\n", float64(after-before)/(1<<20))
	return nil
}

func measureSizeAndNumber(s *sluice, o options) error {
	chosen := o.choose(workloads)
	if len(chosen) == 0 {
		return nil
	}
	one, err := s.filledVolume(volumeSize, "")
	if err != nil {
		return err
	}
	large, err := s.filledVolume(manyVolumes*volumeSize, "")
	if err != nil {
		return err
	}
	many := make([]string, manyVolumes)
	for i := range many {
		if many[i], err = s.filledVolume(volumeSize/8, ""); err != nil {
			return err
		}
	}
	sets := [][]string{{one}, {large}, many}
	fmt.Println("in brackets is each median's 95% confidence interval")
	for _, w := range chosen {
		m, err := interleave(o.rounds, len(sets), func(i int) (sample, error) { return w.run(s.rig, o.length, sets[i]...) })
		if err != nil {
			return err
		}
		fmt.Printf("%s: one volume %.0f %s, ten times the size %s, ten volumes together %s\n",
			w.name, m[0].medians().rate, w.unit, m[1].against(m[0]), m[2].against(m[0]))
	}
	return nil
}

// mountSlowDisk returns a folder on a filesystem whose device flushes slowly.
func mountSlowDisk(r *rig) (string, error) {
	device, err := startMemdisk(r, volumeSize, slowFlush)
	if err != nil {
		return "", err
	}
	folder := r.path("slow")
	if err := os.Mkdir(folder, 0o700); err != nil {
		return "", err
	}
	if _, err := r.output("mkfs.ext4", "-q", device); err != nil {
		return "", err
	}
	return folder, r.mount(device, folder)
}

// measureSlowFlushes reads beside a writer that flushes after every write. The
// kernel gives each cgroup its own queue in a loop device, as it does each container.
func measureSlowFlushes(s *sluice, slow string, o options) error {
	device, err := s.filledVolume(volumeSize/8, slow)
	if err != nil {
		return err
	}
	writers, err := s.rig.cgroup("writers")
	if err != nil {
		return err
	}
	other, err := s.rig.cgroup("reader")
	if err != nil {
		return err
	}
	job := func(group, options string) ([]fioJob, error) {
		return fioIn(s.rig, group, slices.Concat(timed(o.length), strings.Fields("--bs=4k "+options), jobOn(device))...)
	}
	for _, c := range []struct{ name, readerGroup, writers string }{
		{"one writer, in the reader's cgroup", writers, "1"},
		{"four writers, in the reader's cgroup", writers, "4"},
		{"four writers, in another cgroup", other, "4"},
	} {
		m, err := interleave(o.rounds, 1, func(int) (sample, error) {
			var writing errgroup.Group
			writing.Go(func() error {
				_, err := job(writers, "--rw=randwrite --ioengine=psync --fsync=1 --numjobs="+c.writers)
				return err
			})
			// The reader keeps its pace, or the many reads between stalls would hide them.
			jobs, err := job(c.readerGroup, "--rw=randread --iodepth=64 --rate_iops=500")
			if err = errors.Join(err, writing.Wait()); err != nil {
				return sample{}, err
			}
			return sample{p99: jobs[0].Read.Latency.p99()}, nil
		})
		if err != nil {
			return err
		}
		fmt.Printf("with flushes of %v and %s, a read's p99 is %.1f ms\n", slowFlush, c.name, m[0].medians().p99/1e3)
	}
	return nil
}
