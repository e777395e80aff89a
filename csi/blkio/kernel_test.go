package blkio_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/csi/blkio"
	h "github.com/sluice-storage/sluice/csi/hosttest"
)

// A slow machine cannot fail this: it only asks that the I/O was not too quick.
func TestKernelHoldsAContainerToItsLimit(t *testing.T) {
	// Each is three seconds' worth, of which the kernel may allow a part at once.
	const atLeast = 2 * time.Second
	for name, c := range map[string]struct {
		limit blkio.Limit
		dd    []string
	}{
		"bytes written": {blkio.Limit{BytesPerSecond: 64 << 10}, []string{"if=/dev/zero", "oflag=direct", "bs=16k", "count=12"}},
		"bytes read":    {blkio.Limit{BytesPerSecond: 64 << 10}, []string{"of=/dev/null", "iflag=direct", "bs=16k", "count=12"}},
		"writes":        {blkio.Limit{IOPS: 10}, []string{"if=/dev/zero", "oflag=direct", "bs=4k", "count=30"}},
		"reads":         {blkio.Limit{IOPS: 10}, []string{"of=/dev/null", "iflag=direct", "bs=4k", "count=30"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cgroups, disk := h.NewCgroups(t), h.Loop(t, h.Image(t))
			container := cgroups.Container(t, uid, "app")
			c.limit.Pod, c.limit.Device = uid, h.Number(t, disk)
			start(t, cgroups.Root).Set("a", c.limit)

			operand := "if=" + disk
			if slices.Contains(c.dd, "oflag=direct") {
				operand = "of=" + disk
			}
			// dd times itself, since starting a program can take seconds under emulation.
			report := h.Run(t, "sh", append([]string{"-ec", `echo $$ >"$0/cgroup.procs"; LC_ALL=C exec dd "$@"`, container, operand}, c.dd...)...)
			_, seconds, _ := strings.Cut(report, "copied, ")
			seconds, _, _ = strings.Cut(seconds, " s")
			if took, err := time.ParseDuration(seconds + "s"); err != nil || took < atLeast {
				t.Errorf("under %+v it should take %v or more:\n%s", c.limit, atLeast, report)
			}
		})
	}
}
