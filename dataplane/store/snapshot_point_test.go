package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

func filled(value byte, length int) []byte { return bytes.Repeat([]byte{value}, length) }

func wantInPoint(t *testing.T, d *Disk, name string, offset int64, want []byte) {
	t.Helper()
	point, err := d.SnapshotPoint(name)
	must(t, err)
	got, err := point.Read(offset, int64(len(want)))
	if must(t, err); !bytes.Equal(got.Bytes, want) {
		t.Errorf("%d bytes at %d of snapshot point %s are not as they were", len(want), offset, name)
	}
}

func TestSnapshotPointsKeepTheirMomentsWhileTheyAreReadAndWrittenOver(t *testing.T) {
	const size, writers = 2 << 20, 8
	folder, d := create(t, size)
	for i, name := range []string{"first", "second"} {
		must(t, errors.Join(d.Write(0, filled(byte(i+1), size)), d.TakeSnapshotPoint(name)))
	}
	var running sync.WaitGroup
	for w := range int64(writers) {
		running.Go(func() {
			// Neighbours share each chunk.
			for offset := w * 8 << 10; offset < size; offset += 4 * maxChunk {
				if err := errors.Join(d.Write(offset, filled(9, 4608)), d.Zero(offset+4608, 512)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wantInPoint(t, d, "second", 0, filled(2, size))
	running.Wait()
	must(t, d.Close())
	d = open(t, folder)
	must(t, d.Zero(0, size))
	wantInPoint(t, d, "first", 512, filled(1, size-512))
	wantInPoint(t, d, "second", 0, filled(2, size))
}

func TestAChangeIsChargedForAChunkOnlyOnce(t *testing.T) {
	_, d := create(t, 2*geometry.Standard.Region)
	must(t, errors.Join(d.Write(0, filled(1, blockSize)), d.TakeSnapshotPoint("one")))
	before, blank := d.CopyCost(0, blockSize), d.CopyCost(geometry.Standard.Region, blockSize)
	must(t, d.Write(0, filled(2, blockSize)))
	if after := d.CopyCost(blockSize, blockSize); before != 2*maxChunk || blank != 0 || after != 0 {
		t.Errorf("the costs of copying are %d at first, %d in a blank region and %d afterwards", before, blank, after)
	}
}

func TestADamagedSnapshotPointIsNeverReadAndCostsNoWrite(t *testing.T) {
	const size = 1 << 20
	layout := layOutPoint(size, geometry.Standard.Region)
	for what, at := range map[string]int64{"header": 20, "regions": pointHeaderSize, "table": layout.statesAt(), "checksum": layout.sumsAt(), "data": layout.dataAt()} {
		folder, d := create(t, size)
		must(t, errors.Join(d.Write(0, filled(1, size)), d.TakeSnapshotPoint("one"), d.Write(0, filled(2, blockSize)), d.Close()))
		edit(t, filepath.Join(folder, "cut-one"), flip(int(at)))
		d = open(t, folder)
		must(t, d.Write(0, filled(3, size)))
		point, err := d.SnapshotPoint("one")
		if err == nil {
			_, err = point.Read(0, blockSize)
		}
		if !errors.Is(err, ErrMissing) && !errors.Is(err, ErrBadBlock) {
			t.Errorf("with damage in the %s, a read gives: %v", what, err)
		}
	}
}

func TestASnapshotPointOfALaterFormatStopsTheReplica(t *testing.T) {
	folder, d := create(t, blockSize)
	must(t, errors.Join(d.TakeSnapshotPoint("one"), d.Close()))
	edit(t, filepath.Join(folder, "cut-one"), flip(9))
	if _, err := OpenFolder(folder); !errors.Is(err, ErrUnusable) || !strings.Contains(err.Error(), "upgrade Sluice") {
		t.Errorf("OpenFolder: %v", err)
	}
}

func TestSnapshotPointsHavePlainNamesAndAreFew(t *testing.T) {
	folder, d := create(t, blockSize)
	for _, name := range []string{"", "../meta", "a/b", strings.Repeat("a", 101)} {
		if d.TakeSnapshotPoint(name) == nil {
			t.Errorf("a snapshot point is named %q", name)
		}
	}
	for i := range maxPoints {
		must(t, d.TakeSnapshotPoint(fmt.Sprint(i)))
	}
	if err := d.TakeSnapshotPoint("more"); err == nil {
		t.Error("there is no limit")
	}
	for _, name := range d.SnapshotPoints() {
		must(t, d.DropSnapshotPoint(name))
	}
	if left, err := os.ReadDir(folder); err != nil || len(left) != len(fileNames) {
		t.Errorf("the folder holds %v, %v", left, err)
	}
}

func TestAbandonedAttemptsDoNotPileUp(t *testing.T) {
	_, d := create(t, blockSize)
	must(t, d.TakeSnapshotPoint("other.1"))
	for i := range 2 * maxPoints {
		must(t, d.TakeSnapshotPoint(fmt.Sprint("one.", i)))
	}
	if names := d.SnapshotPoints(); len(names) > 3 || names[0] != "other.1" {
		t.Errorf("the replica keeps %v", names)
	}
}

func TestSnapshotPointsGiveWayToAnyVolumeOnAFullFilesystem(t *testing.T) {
	const size = 8 << 20
	dir := t.TempDir()
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=22m"))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, 0)) })
	must(t, errors.Join(Create(dir+"/source", size), Create(dir+"/other", size)))
	source, other := open(t, dir+"/source"), open(t, dir+"/other")
	must(t, errors.Join(source.Write(0, filled(1, size)), source.TakeSnapshotPoint("one"), source.Write(0, filled(2, size))))
	wantInPoint(t, source, "one", 0, filled(1, size))

	var running sync.WaitGroup
	for offset := int64(0); offset < size; offset += 1 << 20 {
		running.Go(func() {
			if err := other.Write(offset, filled(3, 1<<20)); err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
	if _, err := source.SnapshotPoint("one"); !errors.Is(err, ErrMissing) {
		t.Errorf("the snapshot point: %v", err)
	}
	// The log of that size would take 16 MiB, and the checksums 64.
	must(t, other.Grow(64<<30))
}

// The fixture is a replica of 17 MiB. At its snapshot point, it held "kept" at offset 0 and
// "same" at 128 KiB. Since then "late" has been written at 0, at 64 KiB and at 16 MiB.
func TestVersion1SnapshotPointOpens(t *testing.T) {
	d := open(t, unpack(t, "v1-cut"))
	for offset, want := range map[int64]string{0: "kept", 64 << 10: "\x00\x00\x00\x00", 128 << 10: "same", 16 << 20: "\x00\x00\x00\x00"} {
		wantInPoint(t, d, "one", offset, bytes.Repeat([]byte(want), blockSize/4))
	}
}

// BenchmarkTakeSnapshotPoint measures what a replica's writes wait for.
func BenchmarkTakeSnapshotPoint(b *testing.B) {
	for _, gibs := range []int64{1, 1024} {
		b.Run(fmt.Sprint(gibs, "GiB"), func(b *testing.B) {
			_, d := create(b, gibs<<30)
			for b.Loop() {
				must(b, d.TakeSnapshotPoint("one"))
				b.StopTimer()
				must(b, d.DropSnapshotPoint("one"))
				b.StartTimer()
			}
		})
	}
}
