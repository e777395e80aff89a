package frontend

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

func TestADeviceGrowsUnderLoadAndAcrossAKill(t *testing.T) {
	image, err := os.Create(filepath.Join(t.TempDir(), "image"))
	check(t, err)
	check(t, image.Truncate(128*mib))
	d := newDevice(t, 48*mib, small, startLazyEngine(image))
	before := sectorsMoved(t, d.Path())
	load := verifyingFio(t, d.Path(), 1, "--bs=64k")
	eventually(t, "I/O has begun", func() bool { return sectorsMoved(t, d.Path()) > before })
	for size := int64(64 * mib); size <= 96*mib; size += 16 * mib {
		check(t, d.Grow(t.Context(), size))
	}
	load.succeeds(t)
	check(t, d.Sync(t.Context()))

	// The file has grown, and the loop device has not.
	check(t, d.growFile(128*mib))
	d = succeed(t, d)
	d.Serve(startLazyEngine(image))
	check(t, d.Grow(t.Context(), 128*mib))
	if got := strings.TrimSpace(run(t, "blockdev", "--getsize64", d.Path())); got != strconv.Itoa(128*mib) {
		t.Fatalf("the device has %s bytes", got)
	}
	qemuIO(t, d.Path(), "write -P 7 127M 1M", "flush", "read -P 7 127M 1M", "read -P 0 48M 1M").succeeds(t)
	if d.Grow(t.Context(), 64*mib) == nil {
		t.Error("the device has shrunk")
	}
}

// A write that ends while the kernel asks for the file's size makes it discard the answer.
func TestTheNewEndCanBeReadWhateverIsBeingWritten(t *testing.T) {
	d := newDevice(t, 48*mib, small, nullEngine{})
	load := background(t, "fio", "--name=load", "--thread", "--filename="+d.Path(), "--size=48m", "--rw=randwrite", "--direct=1",
		"--ioengine=libaio", "--iodepth=16", "--time_based", "--runtime=1h")
	defer load.kill(t)
	for mibs := int64(49); mibs < 80; mibs++ {
		before := sectorsMoved(t, d.Path())
		eventually(t, "I/O goes on", func() bool { return sectorsMoved(t, d.Path()) > before })
		check(t, d.Grow(t.Context(), mibs*mib))
		run(t, "dd", "if="+d.Path(), "of=/dev/null", "iflag=direct", "bs=1M", "count=1", "skip="+strconv.FormatInt(mibs-1, 10))
	}
}
