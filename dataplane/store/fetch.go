package store

import (
	"github.com/sluice-storage/sluice/dataplane/aio"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// A Fetch is a small read that holds no goroutine. It may be used again once it has ended.
type Fetch struct {
	// Ended must not block. It gets the data, if every block is Good. Otherwise,
	// or if the disk was not ready, it gets nil, and Read will give the answer.
	Ended func(data *buffer.Buffer)

	offset, length int64
	data           *buffer.Buffer
	sums           [(aio.MaxFetch/blockSize + 1) * sumSize]byte
}

// Queue returns where fetches are made, or nil if there are none.
func (d *Disk) Queue() *aio.Queue { return d.files.direct.queue }

// Fetch reports whether it has begun. It does no I/O, and calls nothing of f's.
func (d *Disk) Fetch(f *Fetch, offset, length int64) bool {
	files := d.files.direct
	if files.queue == nil || length > aio.MaxFetch {
		return false
	}
	first, end := geometry.Span(offset, length, blockSize)
	f.offset, f.length, f.data = offset, length, buffer.Get(int(end-first)*blockSize)
	begun := files.queue.Fetch(aio.Fetch{
		Cached: aio.Span{FD: files.sums, Bytes: f.sums[:(end-first)*sumSize], Offset: first * sumSize},
		Direct: aio.Span{FD: files.data, Bytes: f.data.Bytes, Offset: first * blockSize},
		Owner:  f,
	})
	if !begun {
		f.data.Release()
		f.data = nil
	}
	return begun
}

// Fetched implements aio.FetchOwner.
func (f *Fetch) Fetched(whole bool) {
	data := f.data
	if f.data = nil; !whole || verify(f.offset/blockSize, data.Bytes, f.sums[:]) != nil {
		data.Release()
		f.Ended(nil)
		return
	}
	data.Bytes = data.Bytes[f.offset%blockSize:][:f.length]
	f.Ended(data)
}
