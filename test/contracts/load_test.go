//go:build cluster

package contracts

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/apimachinery/pkg/util/rand"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// A counter is a running total.
type counter func() float64

// rate lets the loads run, and returns how fast a counter rose.
func (c counter) rate(d time.Duration) float64 {
	from, began := c(), time.Now()
	time.Sleep(d)
	return (c() - from) / time.Since(began).Seconds()
}

// watch follows a counter until the function that it returns is called. That gives its rate, and the longest that it stood still.
func (c counter) watch() func() (perSecond float64, stood time.Duration) {
	from, began := c(), time.Now()
	stop, longest := make(chan struct{}), make(chan time.Duration)
	go func() {
		var stood time.Duration
		for last, rose := from, began; ; {
			if now := c(); now > last {
				last, rose = now, time.Now()
			}
			stood = max(stood, time.Since(rose))
			select {
			case <-time.After(200 * time.Millisecond):
			case <-stop:
				longest <- stood
				return
			}
		}
	}()
	return func() (float64, time.Duration) {
		close(stop)
		return (c() - from) / time.Since(began).Seconds(), <-longest
	}
}

// transferred counts the bytes that the pods' devices have read and written, as the kernel has seen them end.
func transferred(t *testing.T, pods ...*h.Pod) counter {
	t.Helper()
	const readSectors, writtenSectors = 2, 6
	var files []string
	for _, pod := range pods {
		files = append(files, "/sys/dev/block/"+pod.Sh("stat --dereference --format %Hr:%Lr "+h.DevicePath)+"/stat")
	}
	return func() (total float64) {
		for _, file := range files {
			text, err := os.ReadFile(file)
			h.Must(t, err)
			for _, field := range []int{readSectors, writtenSectors} {
				sectors, err := strconv.ParseFloat(strings.Fields(string(text))[field], 64)
				h.Must(t, err)
				total += 512 * sectors
			}
		}
		return total
	}
}

// allocated counts the bytes that a sparse file has been given.
func allocated(t *testing.T, file string) counter {
	return func() float64 {
		var stat unix.Stat_t
		h.Must(t, unix.Stat(file, &stat))
		return 512 * float64(stat.Blocks)
	}
}

// startFio runs fio on each pod's device until stop is called, and returns once all have begun.
func startFio(t *testing.T, options string, pods ...*h.Pod) (stop func()) {
	t.Helper()
	var runs []*h.Background
	for _, pod := range pods {
		name := "fio-" + rand.String(5)
		// fio's status after a signal says nothing, so its report is searched for errors.
		runs = append(runs, pod.Background(name, fmt.Sprintf(`cd %s
			fio --thread --direct=1 --ioengine=libaio --norandommap --randrepeat=0 --time_based --runtime=10m --group_reporting \
				--exec_prerun=true --name=%s --filename=%s %s &
			until [ -e $self.stop ]; do sleep 0.1; done
			kill $!
			wait $! || true`, h.ScratchPath, name, h.DevicePath, options)))
	}
	for _, run := range runs {
		h.Await(t, "fio to start", func() error { return h.Contains(run.Read(".out"), "prerun") })
	}
	stop = func() {
		for _, run := range runs {
			h.Must(t, h.Contains(run.Stop(), "err= 0:"))
		}
		runs = nil
	}
	t.Cleanup(stop)
	return stop
}
