// Package block is the contract between a frontend, which owns a volume's
// requests and the memory of its pending log, and the engine that runs them.
// It has only types and constants.
package block

import (
	"errors"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

const (
	// SectorSize is the unit of every offset and length.
	SectorSize = 512
	// MaxTransfer is the most that one read or write carries.
	MaxTransfer = 1 << 20
	// MaxZero is the most that one Zero request covers.
	MaxZero = 1 << 30
)

// ErrNoSpace fails a write that the last replica has no room for. Every other
// error is an I/O error to the frontend's client.
var ErrNoSpace = errors.New("no space left on the last replica's backend")

// Op is the kind of a request.
type Op uint8

const (
	// Read returns the last acknowledged writes.
	Read Op = iota + 1
	// Write stores Data.
	Write
	// Zero makes a range read as zeros and gives its space back.
	Zero
	// Flush makes every write that was submitted before it durable.
	Flush
)

// A Request belongs to the device from Submit until Done, or until Retire for
// a Write or Zero.
type Request struct {
	Op     Op
	Offset int64
	Length int64
	// Data is a write's payload, in the pending log. It starts on a page.
	Data []byte
	// Answered marks a Write or Zero, found in the log after a restart, that may
	// have been acknowledged already. It is never failed for lack of space.
	Answered bool
	Owner    Owner
}

// Owner hears what becomes of a request. Its methods may be called from any
// goroutine, from inside Submit too. They must not block or call the device,
// with one exception: a Done that has data, and is not inside Submit, may Submit.
type Owner interface {
	// Done is called once for each request. For a successful Read it hands over
	// data, which the owner releases.
	Done(r *Request, data *buffer.Buffer, err error)
	// Retire is called once for each Write or Zero. When it returns the write
	// must be out of the log for good, so that no successor runs it. It may
	// overtake a Done that has no error, so the request is in use until both.
	//
	// Writes that succeed retire in the order of submission, and before a flush
	// that covers them is Done. So the log is always the unflushed tail of the
	// volume's history, and running all of it again, in order, is safe. A write
	// that fails retires at once.
	Retire(r *Request)
}

// Device runs requests. Overlapping ones take effect in the order of Submit.
type Device interface {
	// Submit never blocks for I/O.
	Submit(r *Request)
	// Drain starts making the writes submitted so far durable, so that they
	// retire. The frontend calls it when its log is filling up. It is cheap, and
	// never blocks for I/O. Writes also retire by themselves within a few seconds.
	// With full set, the frontend takes no more requests until some have.
	Drain(full bool)
}
