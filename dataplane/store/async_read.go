package store

import (
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// AsyncFiles are Sums and Data as a queue knows them. The zero value has every read take the plain path.
type AsyncFiles struct {
	Queue      *fastpath.Queue
	Sums, Data int
}

// An AsyncRead is a small read that holds no goroutine. It may be used again after Result.
type AsyncRead struct {
	offset, length int64
	data           *buffer.Buffer
	sums           [(fastpath.MaxRead/blockSize + 1) * sumSize]byte
}

// Queue returns where asynchronous reads are made, or nil if there are none.
func (d *Disk) Queue() *fastpath.Queue { return d.files.Async.Queue }

// StartRead reports whether it has begun. It does no I/O, and does not call the owner itself.
func (d *Disk) StartRead(r *AsyncRead, offset, length int64, owner fastpath.Owner) bool {
	files := d.files.Async
	if files.Queue == nil || length > fastpath.MaxRead {
		return false
	}
	first, end := geometry.Span(offset, length, blockSize)
	if log := d.log.Load(); log != nil && log.Holds(first, end) {
		return false
	}
	r.offset, r.length, r.data = offset, length, buffer.Get(int(end-first)*blockSize)
	begun := files.Queue.Start(fastpath.Read{
		Cached: fastpath.Span{FD: files.Sums, Bytes: r.sums[:(end-first)*sumSize], Offset: first * sumSize},
		Direct: fastpath.Span{FD: files.Data, Bytes: r.data.Bytes, Offset: first * blockSize},
		Owner:  owner,
	})
	if !begun {
		r.Result(false)
	}
	return begun
}

// Result takes what the owner was told. It returns the data if every block is Good.
// Otherwise, or if the disk was not ready, it returns nil, and Read will give the answer.
func (r *AsyncRead) Result(whole bool) *buffer.Buffer {
	data := r.data
	if r.data = nil; !whole || verify(r.offset/blockSize, data.Bytes, r.sums[:]) != nil {
		data.Release()
		return nil
	}
	data.Bytes = data.Bytes[r.offset%blockSize:][:r.length]
	return data
}
