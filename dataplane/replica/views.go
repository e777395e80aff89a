package replica

import (
	"slices"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
)

// view is what a reader's session is served from.
type view interface {
	Info() store.Info
	Generations() []geometry.Generation
	Read(offset, length int64) (*buffer.Buffer, error)
}

// resized is a sealed replica at the size that a reader knows. The volume may have
// grown since the seal, with or without this replica, but only by zeros.
type resized struct {
	view
	// stored is the replica as the session began.
	stored store.Info
	size   int64
}

func (r resized) Info() store.Info {
	info := r.stored
	info.Size = r.size
	return info
}

func (r resized) Generations() []geometry.Generation {
	generations, regions := r.view.Generations(), int(geometry.Count(r.size, r.stored.Region))
	return append(generations, slices.Repeat([]geometry.Generation{geometry.Blank}, max(regions-len(generations), 0))...)[:regions]
}

func (r resized) Read(offset, length int64) (*buffer.Buffer, error) {
	stored := min(length, r.stored.Size-offset)
	if stored == length {
		return r.view.Read(offset, length)
	}
	data := buffer.Get(int(length))
	if clear(data.Bytes); stored > 0 {
		part, err := r.view.Read(offset, stored)
		if err != nil {
			data.Release()
			return nil, err
		}
		copy(data.Bytes, part.Bytes)
		part.Release()
	}
	return data, nil
}
