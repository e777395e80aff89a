package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/fill"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	// fillRetry is the pause after a copy has failed.
	fillRetry = 2 * time.Second
	// maxBadReads is how often one part of a cut may fail on all its members. A disk's error may pass.
	maxBadReads = 5
)

// Source is a cut of another volume.
type Source struct {
	Volume, Cut string
	// Size and Members are those of the CutStatus.
	Size    int64
	Members []Member
	// Replicas say where the members are.
	Replicas []Replica
}

// FillStatus is how far an attach has come with Fill.
type FillStatus struct {
	// Offset is how much is durable on every member. Done is set once that is all of the cut.
	Offset int64
	Done   bool
	// Obstacle says why the copy is not going on, and Lost that it never can.
	Obstacle string
	Lost     bool
}

// filling is a maintenance attach's copy from a cut.
type filling struct {
	// source is a reader with no device.
	source *attachment
	size   int64
	ended  sync.WaitGroup

	mu       sync.Mutex
	progress FillStatus
}

// Fill starts copying a cut into a volume that is attached for maintenance, from an
// offset that an earlier FillStatus gave. The volume must have had no write but
// from a cut. Later calls for the attach only say anew where the cut's members are.
func (n *Node) Fill(volume string, source Source, from int64) error {
	a := n.attachment(volume)
	switch {
	case a == nil:
		return ErrNotAttached
	case a.device != nil:
		return fmt.Errorf("%s has a device, so it cannot be filled", volume)
	case source.Size > a.size():
		return fmt.Errorf("%s has %d bytes, too few for a copy of %d", volume, a.size(), source.Size)
	}
	settings, err := n.readerSettings(Reader{Members: source.Members, Settings: Settings{Replicas: source.Replicas}})
	if err = errors.Join(err, checkSize(source.Size), checkName(source.Volume)); err != nil {
		return err
	}
	a.updating.Lock()
	defer a.updating.Unlock()
	if f := a.filling.Load(); f != nil {
		f.source.engine.Update(settings)
		return nil
	}
	if a.ctx.Err() != nil {
		return ErrNotAttached
	}
	reader := n.newAttachment(source.Volume)
	reader.cut, reader.owner, reader.log = source.Cut, volume, a.log.With("source", source.Volume)
	reader.saved = savedAttach{Size: source.Size, Reader: true, Settings: settings}
	reader.start()
	f := &filling{source: reader, size: source.Size, progress: FillStatus{Offset: from}}
	a.filling.Store(f)
	f.ended.Go(func() { f.run(a, from) })
	return nil
}

func (f *filling) run(to *attachment, offset int64) {
	defer to.node.changed(to.volume)
	badReads := 0
	copying := fill.Copy{
		From: f.source.engine, To: to.engine, Size: f.size, Geometry: geometry.Standard,
		NewLock: func() sync.Locker { return new(sync.Mutex) },
		Durable: func(reached int64) {
			offset, badReads = reached, 0
			f.set(FillStatus{Offset: reached})
		},
	}
	for {
		err := copying.Run(offset)
		if err == nil {
			f.set(FillStatus{Offset: f.size, Done: true})
			return
		}
		if _, unread := errors.AsType[*fill.ReadError](err); unread && !ended(f.source.engine.Status()) {
			badReads++
		}
		f.set(FillStatus{Offset: offset, Obstacle: err.Error(), Lost: badReads >= maxBadReads})
		if badReads >= maxBadReads {
			return
		}
		select {
		case <-time.After(fillRetry):
		case <-to.ctx.Done():
			return
		}
	}
}

func (f *filling) set(s FillStatus) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.progress = s
}

func (f *filling) status() FillStatus {
	f.mu.Lock()
	s := f.progress
	f.mu.Unlock()
	source := f.source.engine.Status()
	if s.Done || s.Lost || source.Phase == engine.Serving {
		return s
	}
	if slices.ContainsFunc(source.Replicas, func(r engine.ReplicaStatus) bool { return r.Reason != "" }) {
		s.Obstacle = "the source cannot be read: " + source.Reason
	}
	s.Lost = !slices.ContainsFunc(source.Replicas, func(r engine.ReplicaStatus) bool { return !r.Missing })
	return s
}

// stopFilling follows the end of the attach's own engine.
func (a *attachment) stopFilling() {
	a.updating.Lock()
	defer a.updating.Unlock()
	if f := a.filling.Load(); f != nil {
		f.source.suspend()
		f.ended.Wait()
	}
}
