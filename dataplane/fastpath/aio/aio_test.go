package aio

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

const blockSize = 4096

func openDirect(t testing.TB, blocks int64) int {
	file, err := os.OpenFile(filepath.Join(t.TempDir(), "file"), os.O_CREATE|os.O_RDWR|unix.O_DIRECT, 0o600)
	if err == nil {
		err = file.Truncate(blocks * blockSize)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	return int(file.Fd())
}

// busy returns a queue in which every transfer has company.
func busy(r *ring) *Lane {
	q := &Lane{ring: func() *ring { return r }}
	q.underWay.Store(1)
	return q
}

func eachKind(t *testing.T) map[string]*Lane {
	r := newRing()
	if r == nil {
		t.Fatal("the kernel refuses asynchronous I/O")
	}
	return map[string]*Lane{"with a ring": busy(r), "with none": busy(nil), "from calm": NextLane(0)}
}

func TestMoreTransfersThanFitEachGetTheirOwnBytes(t *testing.T) {
	for name, q := range eachKind(t) {
		fd := openDirect(t, 3*depth)
		var all sync.WaitGroup
		for i := range int64(3 * depth) {
			all.Go(func() {
				wrote, read := buffer.Aligned(blockSize), buffer.Aligned(blockSize)
				for round := range byte(4) {
					copy(wrote, bytes.Repeat([]byte{byte(i), byte(i >> 8), round, 1}, blockSize/4))
					if !q.Transfer(Write, fd, wrote, i*blockSize) || !q.Transfer(Read, fd, read, i*blockSize) || !bytes.Equal(wrote, read) {
						t.Errorf("%s: block %d has %x in round %d", name, i, read[:4], round)
					}
				}
			})
		}
		all.Wait()
	}
}

func TestReplicasAreSpreadOverALaneForEveryTwoProcessors(t *testing.T) {
	for processors, want := range map[int]int{1: 1, 2: 1, 4: 2, 16: 8, 128: mostLanes} {
		f, replicas := newFilesystem(), map[*Lane]int{}
		for range 3 * want {
			replicas[f.next(processors)]++
		}
		for _, got := range replicas {
			if got != 3 {
				t.Errorf("with %d processors, a lane has %d of %d replicas, want 3", processors, got, 3*want)
			}
		}
	}
}

func TestATransferThatFallsShortFailsAlone(t *testing.T) {
	for name, q := range eachKind(t) {
		fd := openDirect(t, 2)
		var all sync.WaitGroup
		for range 8 {
			for _, c := range []struct {
				what   string
				fd     int
				offset int64
				whole  bool
			}{{"a sound read", fd, 0, true}, {"a read past the end", fd, blockSize, false}, {"a read of no file", -1, 0, false}} {
				all.Go(func() {
					if whole := q.Transfer(Read, c.fd, buffer.Aligned(2*blockSize), c.offset); whole != c.whole {
						t.Errorf("%s: %s reports %v", name, c.what, whole)
					}
				})
			}
		}
		all.Wait()
	}
}

func BenchmarkRing(b *testing.B) {
	q, fd, p := busy(newRing()), openDirect(b, 1), buffer.Aligned(blockSize)
	b.ReportAllocs()
	for b.Loop() {
		if !q.Transfer(Write, fd, p, 0) {
			b.Fatal("the write failed")
		}
	}
}
