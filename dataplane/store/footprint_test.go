package store

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// takenBy is what du says of a folder.
func takenBy(t *testing.T, folder string) (taken int64) {
	must(t, filepath.Walk(folder, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			taken += 512 * info.Sys().(*syscall.Stat_t).Blocks
		}
		return err
	}))
	return taken
}

// newFilesystem mounts an empty one that lies in memory.
func newFilesystem(t *testing.T, kind string) string {
	memory := t.TempDir()
	must(t, syscall.Mount("tmpfs", memory, "tmpfs", 0, ""))
	t.Cleanup(func() { must(t, syscall.Unmount(memory, syscall.MNT_DETACH)) })
	image, point := memory+"/image", memory+"/mounted"
	must(t, os.WriteFile(image, nil, 0o600))
	must(t, os.Truncate(image, 512<<20))
	for _, command := range [][]string{{"mkfs." + kind, "-q", image}, {"mount", "--mkdir", "-o", "loop", image, point}} {
		if out, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %v: %s", command, err, out)
		}
	}
	return point
}

func TestAFullReplicaTakesItsFootprint(t *testing.T) {
	data := buffer.Aligned(1 << 20)
	copy(data, bytes.Repeat([]byte{1}, len(data)))
	for _, kind := range []string{"ext4", "xfs"} {
		for _, c := range []struct{ first, size, write int64 }{{1 << 20, 1 << 20, blockSize}, {8 << 20, 40 << 20, blockSize}, {160 << 20, 160 << 20, 1 << 20}} {
			t.Run(fmt.Sprint(kind, "/", placement.Bytes(c.size)), func(t *testing.T) {
				folder := filepath.Join(newFilesystem(t, kind), "volume")
				must(t, Create(folder, c.first))
				d := open(t, folder)
				must(t, d.Grow(c.size))
				// Scattered writes leave the filesystem the most extents to map.
				for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(int(c.size / c.write)) {
					must(t, d.Write(int64(i)*c.write, data[:c.write]))
				}
				must(t, d.Drain())
				// Only a larger volume would come to use its journal.
				must(t, d.journal.File.Allocate(0, d.journal.Room))
				for _, name := range []string{"description.json", "description.json.new"} {
					must(t, os.WriteFile(filepath.Join(folder, name), data[:256<<10], 0o600))
				}
				taken, booked := takenBy(t, folder), int64(placement.Footprint(placement.Bytes(c.size)))
				if taken > booked || taken < booked-c.size/100-1<<20 {
					t.Errorf("it takes %d bytes, and %d are booked", taken, booked)
				}
			})
		}
	}
}

// No test can fill these, but a file takes no more than its length and the map of its blocks.
func TestALargeReplicaIsBookedWholeAndCostsLittleWhileEmpty(t *testing.T) {
	for _, size := range []int64{1 << 30, 1 << 40, geometry.MaxVolumeSize} {
		folder := filepath.Join(newFilesystem(t, "xfs"), "volume")
		must(t, Create(folder, size))
		files, err := os.ReadDir(folder)
		must(t, err)
		most := standardJournal.Room + size/128
		for _, f := range files {
			info, err := f.Info()
			must(t, err)
			most += info.Size()
		}
		if booked := int64(placement.Footprint(placement.Bytes(size))); most > booked || most < booked-2<<20 {
			t.Errorf("a replica of %d bytes may take %d, and %d are booked", size, most, booked)
		}
		if taken := takenBy(t, folder); taken > 25<<20 {
			t.Errorf("an empty replica of %d bytes takes %d", size, taken)
		}
	}
}
