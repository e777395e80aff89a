package buffer

import (
	"bytes"
	"testing"
)

func TestLargeBuffersShareNoBytesAndNoneStraddlesAHugePage(t *testing.T) {
	var all []*Buffer
	for _, size := range []int{smallestHuge, smallestHuge + 1, Max} {
		for range 9 {
			b := Get(size)
			if first := address(b.Bytes); len(b.Bytes) != size || !IsAligned(b.Bytes) || first/hugePage != (first+uintptr(size)-1)/hugePage {
				t.Fatalf("a buffer for %d bytes has %d at %#x", size, len(b.Bytes), first)
			}
			copy(b.Bytes, bytes.Repeat([]byte{byte(len(all))}, size))
			all = append(all, b)
		}
	}
	for i, b := range all {
		if bytes.Count(b.Bytes, []byte{byte(i)}) != len(b.Bytes) {
			t.Errorf("buffer %d was overwritten", i)
		}
		b.Release()
	}
}
