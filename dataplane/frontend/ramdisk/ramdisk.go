// Package ramdisk stands in for an engine behind a frontend, with nothing but memory.
package ramdisk

import (
	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// A Disk completes each read and write as it is submitted.
type Disk struct {
	Bytes []byte
	// Flush is called for each flush, which ends when it calls done.
	Flush func(done func())
}

// Drain has nothing to wait for.
func (d *Disk) Drain(bool) {}

// Submit takes a request, which must lie within Bytes.
func (d *Disk) Submit(r *block.Request) {
	at := d.Bytes[r.Offset:][:r.Length]
	switch r.Op {
	case block.Read:
		data := buffer.Get(len(at))
		copy(data.Bytes, at)
		r.Owner.Done(r, data, nil)
	case block.Flush:
		d.Flush(func() { r.Owner.Done(r, nil, nil) })
	default:
		clear(at[copy(at, r.Data):])
		r.Owner.Done(r, nil, nil)
		r.Owner.Retire(r)
	}
}
