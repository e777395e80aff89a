package frontend

import (
	"sync/atomic"
	"unsafe"
)

const slotSize = 128

// A slot lies in the memfd. The package comment gives its layout.
type slot struct {
	// length is the start of the request. It is zero while the slot is free.
	length atomic.Uint32
	_      [headerSize - 4]byte

	sequence atomic.Uint64
	position atomic.Uint32
	answered atomic.Uint32
	errno    atomic.Uint32
	retired  atomic.Uint32
	panics   atomic.Uint32
	_        [20]byte
}

func (s *slot) header() *header { return (*header)(unsafe.Pointer(s)) }

// prepare wipes a free slot, so that it is a whole record once it has a length.
func (s *slot) prepare(position int) {
	*s = slot{}
	s.position.Store(uint32(position))
}

// fill does for a request of our own what the kernel does for one of its.
func (s *slot) fill(h *header) {
	copy(s.header()[4:], h[4:])
	s.length.Store(native.Uint32(h[:]))
}
