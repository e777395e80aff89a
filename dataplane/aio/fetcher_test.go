package aio

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

type outcome chan bool

func (o outcome) Fetched(whole bool) { o <- whole }

// numbered returns a cached file in which byte i is i, and a direct one in which block i is all i.
func numbered(t *testing.T) (q *Queue, cached, direct int) {
	q, direct = &Queue{ring: sync.OnceValue(newRing), fetcher: sync.OnceValue(newFetcher)}, openDirect(t, 256)
	numbers, blocks := make([]byte, 256), buffer.Aligned(256*blockSize)
	for i := range blocks {
		blocks[i], numbers[i/blockSize] = byte(i/blockSize), byte(i/blockSize)
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "cached"))
	if err == nil {
		t.Cleanup(func() { _ = file.Close() })
		_, err = file.Write(numbers)
	}
	if err != nil || !q.Transfer(Write, direct, blocks, 0) {
		t.Fatal("cannot write the files: ", err)
	}
	return q, int(file.Fd()), direct
}

func TestFetchesEachGetTheirOwnBytes(t *testing.T) {
	q, cached, direct := numbered(t)
	var all sync.WaitGroup
	for i := range int64(2 * depth) {
		all.Go(func() {
			f := Fetch{Span{cached, make([]byte, 1), i}, Span{direct, buffer.Aligned(blockSize), i * blockSize}, make(outcome, 1)}
			// The queue may be full, and the disk's too.
			for !q.Fetch(f) || !<-f.Owner.(outcome) {
				runtime.Gosched()
			}
			if f.Cached.Bytes[0] != byte(i) || bytes.Count(f.Direct.Bytes, []byte{byte(i)}) != blockSize {
				t.Errorf("fetch %d got %x and %x", i, f.Cached.Bytes, f.Direct.Bytes[:4])
			}
		})
	}
	all.Wait()
}

func TestAFetchThatFallsShortFails(t *testing.T) {
	q, cached, direct := numbered(t)
	small, block := Span{cached, make([]byte, 2), 0}, Span{direct, buffer.Aligned(2 * blockSize), 0}
	for what, spans := range map[string][2]Span{
		"past the cached file's end": {{cached, small.Bytes, 255}, block},
		"past the direct file's end": {small, {direct, block.Bytes, 255 * blockSize}},
		"of no file":                 {small, {-1, block.Bytes, 0}},
	} {
		if ended := make(outcome, 1); !q.Fetch(Fetch{spans[0], spans[1], ended}) || <-ended {
			t.Errorf("a fetch %s was refused, or was whole", what)
		}
	}
}

// A fakeSource writes down what it is told, and the end of each fetch that it owns.
type fakeSource struct {
	take func() (took int, stay bool)
	told string
}

func (s *fakeSource) Take(int) (int, bool) { return s.take() }
func (s *fakeSource) Gather()              { s.told += "(" }
func (s *fakeSource) Fetched(bool)         { s.told += "f" }
func (s *fakeSource) Answer()              { s.told += ")" }

func TestFetchesThatEndTogetherAreGathered(t *testing.T) {
	_, cached, _ := numbered(t)
	for fetches, want := range map[int]string{0: "", 1: "f", 3: "(fff)"} {
		// This fetcher has no goroutines, so only the test collects its results.
		s, f := new(fakeSource), new(fetcher)
		f.context, f.lobby.round = &context{ended: f.finish}, []*Guest{NewGuest(s)}
		if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, depth, uintptr(unsafe.Pointer(&f.id)), 0); errno != 0 {
			t.Fatal(errno)
		}
		for i := range fetches {
			f.slots[i].slot = uint64(i)
			f.free = append(f.free, &f.slots[i])
			// A read from the page cache has ended by the time that it has been submitted.
			f.start(Fetch{Span{cached, make([]byte, 1), 0}, Span{cached, buffer.Aligned(blockSize), 0}, s})
		}
		f.submitGathered()
		if some := f.answer(fewReaped); s.told != want || some != (fetches > 0) {
			t.Errorf("%d fetches: told %q, want %q; reported %t", fetches, s.told, want, some)
		}
	}
}

func TestAVisitEndsWhenRequestsDo(t *testing.T) {
	q, cached, direct := numbered(t)
	for name, stays := range map[string]bool{"falls silent": true, "asks to leave": false} {
		requests := make(chan int, 1)
		requests <- 3
		g := NewGuest(&fakeSource{take: func() (int, bool) {
			select {
			case n := <-requests:
				return n, stays
			default:
				return 0, stays
			}
		}})
		// On a busy machine a visit can end before it is attended to.
		for len(requests) > 0 {
			if took := g.Visit(q); took != 0 && took != 3 {
				t.Errorf("a guest that %s had %d requests taken", name, took)
			}
		}
	}
	// Results are collected again with no guest there.
	ended := make(outcome, 1)
	if !q.Fetch(Fetch{Span{cached, make([]byte, 1), 0}, Span{direct, buffer.Aligned(blockSize), 0}, ended}) {
		t.Fatal("the fetch was refused")
	}
	<-ended
}
