package dataplane

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/probe"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// scratchFiles are those of a folder that this process has open, and that have no name.
func scratchFiles(t *testing.T, folder string) (count int) {
	links, err := filepath.Glob("/proc/self/fd/*")
	check(t, err)
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, folder) && strings.HasSuffix(target, "(deleted)") {
			count++
		}
	}
	return count
}

func checkNothingLeft(t *testing.T, folder string) {
	t.Helper()
	entries, err := os.ReadDir(folder)
	if check(t, err); len(entries) != 1 || entries[0].Name() != "backend.json" {
		t.Errorf("the folder holds %v", entries)
	}
}

func TestAProbeMeasuresTheDiskAndNotItsStatedRates(t *testing.T) {
	n := newRig(t, 1).nodes[0]
	check(t, n.SetSchedule(n.backend.Name, Schedule{BytesPerSecond: 1 << 20, IOPS: 10, MaxShare: 1}))
	start := time.Now()
	f, err := n.Probe(t.Context(), n.backend.Name)
	check(t, err)
	t.Logf("in %v: %+v", time.Since(start), f)
	for _, rates := range []scheduler.Rates{f.Read, f.Write, f.ParallelWrite, f.Wire} {
		if rates.BytesPerSecond < 2<<20 || rates.IOPS < 20 || rates.BytesPerSecond < rates.IOPS*4096 {
			t.Errorf("got %+v", rates)
		}
	}
	if f.Flush <= time.Microsecond || f.Latency.Read[0] <= time.Microsecond || f.Latency.Write[0] <= time.Microsecond {
		t.Errorf("got %v and %v", f.Flush, f.Latency)
	}
	if load, _ := n.Load(n.backend.Name); load.BestEffort > 0 || n.Requests(n.backend.Name) > 0 {
		t.Errorf("it counted as the backend's load: %+v", load)
	}
	if checkNothingLeft(t, n.backend.Path); scratchFiles(t, n.backend.Path) > 0 {
		t.Error("its files are still open")
	}
}

func TestAProbeHasNoFileThatACrashWouldLeaveAndStopsWhenAsked(t *testing.T) {
	r := newRig(t, 1)
	n, cause := r.nodes[0], errors.New("enough")
	ctx, stop := context.WithCancelCause(t.Context())
	ended := make(chan error)
	go func() {
		_, err := n.Probe(ctx, n.backend.Name)
		ended <- err
	}()
	r.await("the scratch replicas' opening", func() bool {
		return scratchFiles(t, n.backend.Path) == 5*probe.Replicas && !exists(n.backend.Path+"/.probe")
	})
	checkNothingLeft(t, n.backend.Path)
	stop(cause)
	if err := <-ended; !errors.Is(err, cause) || scratchFiles(t, n.backend.Path) > 0 {
		t.Errorf("got %v, with %d files open", err, scratchFiles(t, n.backend.Path))
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestAProbeLeavesANearlyFullDiskAlone(t *testing.T) {
	n, small := newRig(t, 1).nodes[0], Backend{Name: "small", Path: t.TempDir()}
	check(t, unix.Mount("tmpfs", small.Path, "tmpfs", 0, "size=40m"))
	t.Cleanup(func() { check(t, unix.Unmount(small.Path, 0)) })
	_, err := n.OpenBackend(small)
	check(t, err)
	_, err = n.Probe(t.Context(), small.Name)
	check(t, err)
	check(t, os.WriteFile(small.Path+"/ballast", make([]byte, 20<<20), 0o600))
	if _, err = n.Probe(t.Context(), small.Name); err == nil || !strings.Contains(err.Error(), "less than 32 MiB free") {
		t.Errorf("got %v", err)
	}
}

func TestAProbeSaysWhyItCannotConnect(t *testing.T) {
	n := newRig(t, 1).nodes[0]
	check(t, os.Remove(filepath.Join(n.config.CertDir, "tls.key")))
	if _, err := n.Probe(t.Context(), n.backend.Name); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("got %v", err)
	}
	checkNothingLeft(t, n.backend.Path)
}

func TestMeasuredCostsOutlastARestart(t *testing.T) {
	r := newRig(t, 1)
	n := r.nodes[0]
	want := Schedule{MaxShare: 1, Measured: scheduler.Costs{Read: scheduler.Rates{BytesPerSecond: 4, IOPS: 3}, Write: scheduler.Rates{BytesPerSecond: 2, IOPS: 1}, Flush: 5}}
	check(t, n.SetSchedule(n.backend.Name, want))
	r.stop(n)
	r.start(n)
	if got := n.backends.Values()[0].currentSchedule(); got != want {
		t.Errorf("got %+v", got)
	}
}
