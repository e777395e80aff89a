package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

var fileNames = []string{"meta", "sums", "data.img", "journal", "wal"}

func must(t interface {
	Helper()
	Fatal(...any)
}, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t testing.TB, size int64) (folder string, d *Disk) {
	folder = filepath.Join(t.TempDir(), "volume")
	must(t, Create(folder, size))
	return folder, open(t, folder)
}

func open(t testing.TB, folder string) *Disk {
	d, err := OpenFolder(folder)
	must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func edit(t testing.TB, path string, change func([]byte) []byte) {
	b, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, change(b), 0o600))
}

func flip(offsets ...int) func([]byte) []byte {
	return func(b []byte) []byte {
		for _, at := range offsets {
			b[at] ^= 1
		}
		return b
	}
}

func healthAt(t testing.TB, d *Disk, offset int64) geometry.Health {
	health := make([]geometry.Health, 1)
	must(t, d.Inspect(offset, buffer.Aligned(blockSize), health))
	return health[0]
}

func TestDiskIsAPlainImage(t *testing.T) {
	const size = 40 * blockSize
	folder, d := create(t, size)
	want := make([]byte, size)
	rapid.Check(t, func(t *rapid.T) {
		first := rapid.Int64Range(0, size/512-1).Draw(t, "first")
		offset, length := first*512, rapid.Int64Range(1, size/512-first).Draw(t, "sectors")*512
		switch rapid.IntRange(0, 3).Draw(t, "op") {
		case 3:
			d.WriteBack()
		case 0:
			data := bytes.Repeat([]byte{rapid.Byte().Draw(t, "fill")}, int(length))
			must(t, d.Write(offset, data))
			copy(want[offset:], data)
		case 1:
			must(t, d.Zero(offset, length))
			clear(want[offset:][:length])
		default:
			got, err := d.Read(offset, length)
			if must(t, err); !bytes.Equal(got.Bytes, want[offset:][:length]) {
				t.Fatal("the read differs from what was written")
			}
		}
	})
	must(t, d.Drain())
	got, err := os.ReadFile(filepath.Join(folder, "data.img"))
	if must(t, err); !bytes.Equal(got, want) {
		t.Error("data.img differs from what was written")
	}
}

func TestZeroGivesSpaceBackAndLeavesBlankRegionsBlank(t *testing.T) {
	size := 2 * geometry.Standard.Region
	folder, d := create(t, size)
	must(t, d.Write(0, bytes.Repeat([]byte{1}, 1<<20)))
	must(t, d.Zero(0, size))
	var stat syscall.Stat_t
	if must(t, syscall.Stat(filepath.Join(folder, "data.img"), &stat)); stat.Blocks*512 > blockSize {
		t.Errorf("the image takes %d bytes", stat.Blocks*512)
	}
	if got := d.Generations(); !slices.Equal(got, []geometry.Generation{geometry.Dirty, geometry.Blank}) {
		t.Errorf("the generations are %v", got)
	}
}

func TestMismatchIsTornOnlyWhereAWriteMayHaveBeenCutShort(t *testing.T) {
	const large = 1 << 20
	folder, d := create(t, 2*large)
	must(t, errors.Join(d.Write(large, filled(7, large)), d.Flush(), d.Write(0, filled(7, large))))
	edit(t, filepath.Join(folder, "data.img"), flip(0, large))
	if _, err := d.Read(0, 512); !errors.Is(err, ErrBadBlock) || healthAt(t, d, 0) != geometry.Damaged {
		t.Errorf("while open: %v, health %d", err, healthAt(t, d, 0))
	}
	for range 2 {
		must(t, d.Close())
		d = open(t, folder)
		if healthAt(t, d, 0) != geometry.Torn || healthAt(t, d, large) != geometry.Damaged {
			t.Errorf("after a restart the unflushed block has health %d and the flushed one %d", healthAt(t, d, 0), healthAt(t, d, large))
		}
		// One sector leaves each as it was.
		must(t, errors.Join(d.Write(512, make([]byte, 512)), d.Write(large+512, make([]byte, 512)), d.Flush()))
	}
	must(t, errors.Join(d.Spoil(0, blockSize), d.Write(0, make([]byte, 512))))
	if healthAt(t, d, 0) != geometry.Spoilt {
		t.Errorf("a spoilt block has health %d", healthAt(t, d, 0))
	}
}

func TestBadMetadataIsRefusedAndLeftAlone(t *testing.T) {
	truncate := func(n int) func([]byte) []byte { return func(b []byte) []byte { return b[:n] } }
	for name, c := range map[string]struct {
		file   string
		change func([]byte) []byte
		want   string
	}{
		"empty":               {"meta", truncate(0), "meta is truncated"},
		"without generations": {"meta", truncate(generationsOffset), "meta is truncated"},
		"another file":        {"meta", flip(0), "magic number"},
		"a changed ID":        {"meta", flip(30), "fails its checksum"},
		"a later version":     {"meta", func(b []byte) []byte { b[8] = version + 1; return b }, "upgrade Sluice"},
		"no epoch":            {"meta", flip(4096, 8192), "both copies"},
		"short sums":          {"sums", truncate(4), "sums is truncated"},
		"a short log":         {"wal", truncate(3 * blockSize), "wal is damaged: it is truncated"},
		"a short image":       {"data.img", truncate(blockSize), "data.img is truncated"},
	} {
		t.Run(name, func(t *testing.T) {
			folder, d := create(t, 4*blockSize)
			var before []byte
			path := filepath.Join(folder, c.file)
			edit(t, path, func(b []byte) []byte { before = c.change(b); return before })
			if err := d.Check(); !errors.Is(err, ErrUnusable) {
				t.Errorf("Check of the open replica: %v", err)
			}
			must(t, d.Close())
			if _, err := OpenFolder(folder); !errors.Is(err, ErrUnusable) || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
			if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
				t.Error("the file was changed")
			}
		})
	}
}

func TestEpochSurvivesTheLossOfEitherCopy(t *testing.T) {
	for _, offset := range stateOffsets {
		folder, d := create(t, blockSize)
		must(t, errors.Join(d.Remember(Memory{Epoch: 6, WriteEpoch: 4}), d.Remember(Memory{Epoch: 7, WriteEpoch: 4}), d.Close()))
		edit(t, filepath.Join(folder, "meta"), flip(int(offset)))
		if d = open(t, folder); d.Info().Epoch != 7 || d.Memory().WriteEpoch != 4 {
			t.Errorf("without the copy at %d the epochs are %d and %d", offset, d.Info().Epoch, d.Memory().WriteEpoch)
		}
	}
}

func TestTakingAnEpochAgainMendsItsOtherCopy(t *testing.T) {
	folder, d := create(t, blockSize)
	path := filepath.Join(folder, "meta")
	must(t, errors.Join(d.Remember(Memory{Epoch: 2, WriteEpoch: 2}), d.Close()))
	// A crash came between the two copies.
	edit(t, path, func(b []byte) []byte {
		copy(b[stateOffsets[1]:], state{Memory: Memory{Epoch: 1, WriteEpoch: 1}, size: blockSize}.encode())
		return b
	})
	d, err := OpenFolder(folder)
	must(t, err)
	must(t, errors.Join(d.Remember(Memory{Epoch: 2, WriteEpoch: 2}), d.Close()))
	edit(t, path, flip(int(stateOffsets[0])))
	if got := open(t, folder).Memory().WriteEpoch; got != 2 {
		t.Errorf("the write epoch went back to %d", got)
	}
}

func TestDeletedReplicaCompletesNoFlush(t *testing.T) {
	folder, d := create(t, blockSize)
	must(t, os.RemoveAll(folder))
	if err := d.Flush(); !errors.Is(err, ErrMissing) {
		t.Errorf("Flush: %v", err)
	}
	if _, err := OpenFolder(folder); !errors.Is(err, ErrMissing) {
		t.Errorf("OpenFolder: %v", err)
	}
}

func TestOneOpenerAtATime(t *testing.T) {
	folder, _ := create(t, blockSize)
	if _, err := OpenFolder(folder); err == nil || errors.Is(err, ErrUnusable) || errors.Is(err, ErrMissing) {
		t.Errorf("a second open: %v", err)
	}
}

func unpack(t *testing.T, fixture string) (folder string) {
	folder = t.TempDir()
	paths, err := filepath.Glob(filepath.Join("testdata", fixture, "*.gz"))
	must(t, err)
	for _, path := range paths {
		packed, err := os.ReadFile(path)
		must(t, err)
		r, err := gzip.NewReader(bytes.NewReader(packed))
		must(t, err)
		b, err := io.ReadAll(r)
		must(t, errors.Join(err, os.WriteFile(filepath.Join(folder, strings.TrimSuffix(filepath.Base(path), ".gz")), b, 0o600)))
	}
	return folder
}

// The fixture is a replica of 17 MiB at epoch 5 and write epoch 3. Each of its two
// regions starts with a block of text, and only the first is sealed.
func TestVersion1Opens(t *testing.T) {
	d := open(t, unpack(t, "v1"))
	if want := (Info{ID: ID([]byte("sixteen bytes id")), Epoch: 5, Size: 17 << 20, Region: 16 << 20}); d.Info() != want || d.Memory().WriteEpoch != 3 {
		t.Errorf("got %+v at write epoch %d", d.Info(), d.Memory().WriteEpoch)
	}
	if got := d.Generations(); !slices.Equal(got, []geometry.Generation{0x1234, geometry.Dirty}) {
		t.Errorf("the generations are %v", got)
	}
	for _, offset := range []int64{0, 16 << 20} {
		got, err := d.Read(offset, 2*blockSize)
		if must(t, err); !bytes.Equal(got.Bytes, append(bytes.Repeat([]byte("version1"), 512), zeroBlock...)) {
			t.Errorf("the blocks at %d differ", offset)
		}
	}
}

func FuzzMeta(f *testing.F) {
	folder, d := create(f, 4*blockSize)
	must(f, d.Close())
	path := filepath.Join(folder, "meta")
	sound, err := os.ReadFile(path)
	must(f, err)
	f.Add(sound[:headerSize-4], sound[4096:][:epochsSize-4], remembered.Encode(), uint16(len(sound)))
	f.Fuzz(func(t *testing.T, header, epochs, memory []byte, length uint16) {
		// The checksums are made right, or little would get past them.
		b := slices.Clone(sound)
		copy(b, appendChecksum(slices.Clone(header)))
		state := make([]byte, epochsSize-4)
		copy(state, epochs)
		state = append(le.AppendUint16(le.AppendUint64(appendChecksum(state), 1), uint16(len(memory))), memory...)
		for _, offset := range stateOffsets {
			copy(b[offset:], le.AppendUint32(state, stateSum(state)))
		}
		must(t, os.WriteFile(path, b[:min(int(length), len(b))], 0o600))
		d, err := OpenFolder(folder)
		if err != nil {
			if !errors.Is(err, ErrUnusable) {
				t.Fatal(err)
			}
			return
		}
		defer func() { must(t, d.Close()) }()
		if _, err := d.Read(d.Info().Size-512, 512); err != nil || len(d.Generations()) == 0 {
			t.Fatalf("%+v opens and cannot be read: %v", d.Info(), err)
		}
	})
}

func BenchmarkDisk(b *testing.B) {
	const blocks = 1024
	_, d := create(b, blocks*blockSize)
	data := buffer.Aligned(blocks * blockSize)
	must(b, d.Write(0, data))
	b.Run("write", func(b *testing.B) {
		b.ReportAllocs()
		for i := int64(0); b.Loop(); i++ {
			must(b, d.Write(i%blocks*blockSize, data[:blockSize]))
			d.WriteBack()
		}
	})
	b.Run("write, scattered and flushed", func(b *testing.B) {
		_, d := create(b, blocks*pageSpan)
		b.ReportAllocs()
		for i := int64(0); b.Loop(); i++ {
			if must(b, d.Write(i%blocks*pageSpan, data[:blockSize])); i%100 == 0 {
				must(b, d.Flush())
			}
			d.WriteBack()
		}
	})
	b.Run("read", func(b *testing.B) {
		b.ReportAllocs()
		for i := int64(0); b.Loop(); i++ {
			got, err := d.Read(i%blocks*blockSize, blockSize)
			must(b, err)
			got.Release()
		}
	})
}

func BenchmarkCommit(b *testing.B) {
	const size = 1 << 30
	_, d := create(b, size)
	data := buffer.Aligned(blockSize)
	for i := int64(0); b.Loop(); i++ {
		must(b, errors.Join(d.Write(i*blockSize%size, data), d.Flush()))
		d.WriteBack()
	}
}
