package store

import (
	"bytes"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
)

type outcome chan bool

func (o outcome) ReadEnded(whole bool) { o <- whole }

// asyncReader returns a function that waits for an asynchronous read.
func asyncReader(t testing.TB, d *Disk) func(offset, length int64) *buffer.Buffer {
	r, ended := new(AsyncRead), make(outcome, 1)
	return func(offset, length int64) *buffer.Buffer {
		if !d.StartRead(r, offset, length, ended) {
			t.Fatal("the read was refused")
		}
		return r.Result(<-ended)
	}
}

func TestAnAsyncReadGivesGoodBlocksOrNothing(t *testing.T) {
	const size, damaged = 32 * blockSize, 20*blockSize + 100
	folder, d := create(t, size)
	want := make([]byte, size)
	_, _ = rand.Read(want)
	must(t, d.Write(0, want))
	edit(t, filepath.Join(folder, "data.img"), flip(damaged))
	must(t, d.Flush())

	read, whole := asyncReader(t, d), 0
	rapid.Check(t, func(t *rapid.T) {
		length := 512 * rapid.Int64Range(1, fastpath.MaxRead/512).Draw(t, "sectors")
		offset := 512 * rapid.Int64Range(0, (size-length)/512).Draw(t, "first")
		switch got := read(offset, length); {
		case got == nil:
			// As a caller would, which brings the checksums into the page cache.
			data, _ := d.Read(offset, length)
			data.Release()
		case offset/blockSize <= damaged/blockSize && damaged/blockSize <= (offset+length-1)/blockSize:
			t.Fatal("a damaged block was read")
		case !bytes.Equal(got.Bytes, want[offset:][:length]):
			t.Fatal("the read differs from what was written")
		default:
			whole++
		}
	})
	if whole == 0 {
		t.Error("no read gave data")
	}
}

func TestReadsStampNoFile(t *testing.T) {
	folder, d := create(t, blockSize)
	must(t, errors.Join(d.Write(0, buffer.Aligned(blockSize)), d.Drain()))
	paths := []string{filepath.Join(folder, "data.img"), filepath.Join(folder, "sums")}
	for _, path := range paths {
		must(t, os.Chtimes(path, time.Unix(1, 0), time.Time{}))
	}
	data, err := d.Read(0, blockSize)
	must(t, err)
	data.Release()
	for _, path := range paths {
		var stat unix.Stat_t
		if must(t, unix.Stat(path, &stat)); stat.Atim.Sec != 1 {
			t.Errorf("%s has a new access time", path)
		}
	}
}

func BenchmarkDiskAsyncRead(b *testing.B) {
	_, d := create(b, blockSize)
	must(b, errors.Join(d.Write(0, buffer.Aligned(blockSize)), d.Drain()))
	read := asyncReader(b, d)
	b.ReportAllocs()
	for b.Loop() {
		read(0, blockSize).Release()
	}
}
