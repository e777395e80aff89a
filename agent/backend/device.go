package backend

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// kernel is the folder that holds /proc and /sys. What is read there is the same in every container of a machine.
type kernel string

func (k kernel) read(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(append([]string{string(k)}, path...)...)) // What is not there is not known.
	return strings.TrimSpace(string(text))
}

// disk is a whole disk, or a filesystem that has none of its own.
type disk struct {
	// id is the same on all nodes that share the disk, as those of a cluster in containers do.
	id string
	// sys is its folder below the kernel's, or is empty.
	sys string
}

// diskOf finds what lies beneath the filesystem with a device number.
func (k kernel) diskOf(number, node string) disk {
	boot := k.read("proc/sys/kernel/random/boot_id")
	if boot == "" {
		boot = node
	}
	machine := fmt.Sprintf("%.6x", sha256.Sum256([]byte(boot)))
	folder, err := filepath.EvalSymlinks(filepath.Join(string(k), "sys/dev/block", number))
	if err != nil {
		return disk{id: machine + "-" + number}
	}
	folder = wholeDisk(folder)
	sys, _ := filepath.Rel(string(k), folder) // It lies below.
	// The sequence number tells a loop device from the last that had its name.
	return disk{id: strings.TrimSuffix(machine+"-"+filepath.Base(folder)+"-"+k.read(sys, "diskseq"), "-"), sys: sys}
}

// wholeDisk goes from a partition to its disk, and from a mapped device to the only one that it lies on.
func wholeDisk(folder string) string {
	if _, err := os.Stat(filepath.Join(folder, "partition")); err == nil {
		return wholeDisk(filepath.Dir(folder))
	}
	if below, _ := filepath.Glob(filepath.Join(folder, "slaves/*")); len(below) == 1 {
		if only, err := filepath.EvalSymlinks(below[0]); err == nil {
			return wholeDisk(only)
		}
	}
	return folder
}

// counters are the kernel's totals for a disk, whoever has used it, and for the machine's processors.
type counters struct {
	at                     time.Time
	reads, readBytes       float64
	writes, writtenBytes   float64
	flushes                float64
	busyTicks, passedTicks float64
}

// count leaves at zero what the kernel does not tell.
func (k kernel) count(d disk, now time.Time) counters {
	c := counters{at: now}
	if d.sys != "" {
		// The fields are those of Linux's Documentation/block/stat.rst. Requests that were merged count each.
		stat := numbers(k.read(d.sys, "stat"), 16)
		c.reads, c.readBytes = stat[0]+stat[1], stat[2]*512
		c.writes, c.writtenBytes, c.flushes = stat[4]+stat[5], stat[6]*512, stat[15]
	}
	all, _, _ := strings.Cut(strings.TrimPrefix(k.read("proc/stat"), "cpu"), "\n")
	const idle, awaitingIO = 3, 4
	for i, ticks := range numbers(all, 8) {
		if c.passedTicks += ticks; i != idle && i != awaitingIO {
			c.busyTicks += ticks
		}
	}
	return c
}

func numbers(text string, count int) []float64 {
	all := make([]float64, count)
	for i, field := range strings.Fields(text) {
		if i < count {
			all[i], _ = strconv.ParseFloat(field, 64)
		}
	}
	return all
}

// A disk that does less than this a second, for logs and the like, is as good as idle.
const quietRequests, quietBytes = 300, 4 << 20

// quietSince reports whether the disk has been idle, and half of the processors too.
func (c counters) quietSince(was counters) bool {
	seconds := c.at.Sub(was.at).Seconds()
	return c.reads+c.writes-was.reads-was.writes <= quietRequests*seconds &&
		c.readBytes+c.writtenBytes-was.readBytes-was.writtenBytes <= quietBytes*seconds &&
		2*(c.busyTicks-was.busyTicks) <= c.passedTicks-was.passedTicks
}

// loadSince is what the disk has done, as a part of what it has been measured to do.
func (c counters) loadSince(was counters, costs scheduler.Costs) float64 {
	seconds := func(rates scheduler.Rates, requests, bytes float64) float64 {
		return max(requests/float64(rates.IOPS), bytes/float64(rates.BytesPerSecond))
	}
	flushing := (c.flushes - was.flushes) * costs.Flush.Seconds()
	return (seconds(costs.Read, c.reads-was.reads, c.readBytes-was.readBytes) +
		seconds(costs.Write, c.writes-was.writes, c.writtenBytes-was.writtenBytes) + flushing) / c.at.Sub(was.at).Seconds()
}
