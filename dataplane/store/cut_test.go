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

func wantInCut(t *testing.T, d *Disk, name string, offset int64, want []byte) {
	t.Helper()
	cut, err := d.Cut(name)
	must(t, err)
	got, err := cut.Read(offset, int64(len(want)))
	if must(t, err); !bytes.Equal(got.Bytes, want) {
		t.Errorf("%d bytes at %d of cut %s are not as they were", len(want), offset, name)
	}
}

func TestCutsKeepTheirMomentsWhileTheyAreReadAndWrittenOver(t *testing.T) {
	const size, writers = 2 << 20, 8
	folder, d := create(t, size)
	for i, name := range []string{"first", "second"} {
		must(t, errors.Join(d.Write(0, filled(byte(i+1), size)), d.TakeCut(name)))
	}
	var running sync.WaitGroup
	for w := range int64(writers) {
		running.Go(func() {
			// Neighbours share each grain.
			for offset := w * 8 << 10; offset < size; offset += 4 * maxGrain {
				if err := errors.Join(d.Write(offset, filled(9, 4608)), d.Zero(offset+4608, 512)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wantInCut(t, d, "second", 0, filled(2, size))
	running.Wait()
	must(t, d.Close())
	d = open(t, folder)
	must(t, d.Zero(0, size))
	wantInCut(t, d, "first", 512, filled(1, size-512))
	wantInCut(t, d, "second", 0, filled(2, size))
}

func TestAChangeIsChargedForAGrainOnlyOnce(t *testing.T) {
	_, d := create(t, 2*geometry.Standard.Zone)
	must(t, errors.Join(d.Write(0, filled(1, blockSize)), d.TakeCut("one")))
	before, blank := d.Burden(0, blockSize), d.Burden(geometry.Standard.Zone, blockSize)
	must(t, d.Write(0, filled(2, blockSize)))
	if after := d.Burden(blockSize, blockSize); before != 2*maxGrain || blank != 0 || after != 0 {
		t.Errorf("the burdens are %d at first, %d in a blank zone and %d afterwards", before, blank, after)
	}
}

func TestADamagedCutIsNeverReadAndCostsNoWrite(t *testing.T) {
	const size = 1 << 20
	layout := layOutCut(size, geometry.Standard.Zone)
	for what, at := range map[string]int64{"header": 20, "zones": cutHeaderSize, "table": layout.fatesAt(), "checksum": layout.sumsAt(), "data": layout.dataAt()} {
		folder, d := create(t, size)
		must(t, errors.Join(d.Write(0, filled(1, size)), d.TakeCut("one"), d.Write(0, filled(2, blockSize)), d.Close()))
		edit(t, filepath.Join(folder, "cut-one"), flip(int(at)))
		d = open(t, folder)
		must(t, d.Write(0, filled(3, size)))
		cut, err := d.Cut("one")
		if err == nil {
			_, err = cut.Read(0, blockSize)
		}
		if !errors.Is(err, ErrMissing) && !errors.Is(err, ErrBadBlock) {
			t.Errorf("with damage in the %s, a read gives: %v", what, err)
		}
	}
}

func TestACutOfALaterFormatStopsTheReplica(t *testing.T) {
	folder, d := create(t, blockSize)
	must(t, errors.Join(d.TakeCut("one"), d.Close()))
	edit(t, filepath.Join(folder, "cut-one"), flip(9))
	if _, err := OpenFolder(folder); !errors.Is(err, ErrUnusable) || !strings.Contains(err.Error(), "upgrade Sluice") {
		t.Errorf("OpenFolder: %v", err)
	}
}

func TestCutsHavePlainNamesAndAreFew(t *testing.T) {
	folder, d := create(t, blockSize)
	for _, name := range []string{"", "../meta", "a/b", strings.Repeat("a", 101)} {
		if d.TakeCut(name) == nil {
			t.Errorf("a cut is named %q", name)
		}
	}
	for i := range maxCuts {
		must(t, d.TakeCut(fmt.Sprint(i)))
	}
	if err := d.TakeCut("more"); err == nil {
		t.Error("there is no limit")
	}
	for _, name := range d.Cuts() {
		must(t, d.DropCut(name))
	}
	if left, err := os.ReadDir(folder); err != nil || len(left) != len(fileNames) {
		t.Errorf("the folder holds %v, %v", left, err)
	}
}

func TestAbandonedAttemptsDoNotPileUp(t *testing.T) {
	_, d := create(t, blockSize)
	must(t, d.TakeCut("other.1"))
	for i := range 2 * maxCuts {
		must(t, d.TakeCut(fmt.Sprint("one.", i)))
	}
	if names := d.Cuts(); len(names) > 3 || names[0] != "other.1" {
		t.Errorf("the replica keeps %v", names)
	}
}

func TestCutsGiveWayToAnyVolumeOnAFullFilesystem(t *testing.T) {
	const size = 8 << 20
	dir := t.TempDir()
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=20m"))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, 0)) })
	must(t, errors.Join(Create(dir+"/source", size), Create(dir+"/other", size)))
	source, other := open(t, dir+"/source"), open(t, dir+"/other")
	must(t, errors.Join(source.Write(0, filled(1, size)), source.TakeCut("one"), source.Write(0, filled(2, size))))
	wantInCut(t, source, "one", 0, filled(1, size))

	var running sync.WaitGroup
	for offset := int64(0); offset < size; offset += 1 << 20 {
		running.Go(func() {
			if err := other.Write(offset, filled(3, 1<<20)); err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
	if _, err := source.Cut("one"); !errors.Is(err, ErrMissing) {
		t.Errorf("the cut: %v", err)
	}
	// The checksums of that size would take 64 MiB.
	must(t, other.Grow(64<<30))
}

// The fixture is a replica of 17 MiB. When it was cut, it held "kept" at offset 0 and
// "same" at 128 KiB. Since then "late" has been written at 0, at 64 KiB and at 16 MiB.
func TestVersion1CutOpens(t *testing.T) {
	d := open(t, unpack(t, "v1-cut"))
	for offset, want := range map[int64]string{0: "kept", 64 << 10: "\x00\x00\x00\x00", 128 << 10: "same", 16 << 20: "\x00\x00\x00\x00"} {
		wantInCut(t, d, "one", offset, bytes.Repeat([]byte(want), blockSize/4))
	}
}

// BenchmarkTakeCut measures what a replica's writes wait for.
func BenchmarkTakeCut(b *testing.B) {
	for _, gibs := range []int64{1, 1024} {
		b.Run(fmt.Sprint(gibs, "GiB"), func(b *testing.B) {
			_, d := create(b, gibs<<30)
			for b.Loop() {
				must(b, d.TakeCut("one"))
				b.StopTimer()
				must(b, d.DropCut("one"))
				b.StartTimer()
			}
		})
	}
}
