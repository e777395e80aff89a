package store

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// maxPoints bounds what a change may have to save.
const maxPoints = 16

// A snapshot point's name becomes part of a file's.
var pointName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{0,99}$`)

// SnapshotPointFolder holds a replica's snapshot points, a file to each.
type SnapshotPointFolder interface {
	List() ([]string, error)
	Open(name string) (File, error)
	// Create fails if the file is there.
	Create(name string) (File, error)
	// Remove succeeds too if it is not.
	Remove(name string) error
	// Sync makes the names durable.
	Sync() error
}

// pointSet is a replica's snapshot points. One stays in it until its file is durably gone,
// since a change that passed it by would otherwise show in it after a crash.
type pointSet struct {
	// changing is held to add or remove one.
	changing sync.Locker
	list     atomic.Pointer[[]*SnapshotPoint]
	// saves counts the steps in which they have saved chunks.
	saves atomic.Uint64
}

func (s *pointSet) all() []*SnapshotPoint {
	if list := s.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (s *pointSet) add(c *SnapshotPoint) { s.list.Store(new(append(slices.Clone(s.all()), c))) }

func (s *pointSet) remove(c *SnapshotPoint) {
	s.list.Store(new(slices.DeleteFunc(slices.Clone(s.all()), func(other *SnapshotPoint) bool { return other == c })))
}

// openPoints removes the files that are no whole snapshot points. Nobody was told of those, or they are damaged.
func (d *Disk) openPoints() error {
	if d.files.SnapshotPoints == nil {
		return nil
	}
	names, err := d.files.SnapshotPoints.List()
	if err != nil {
		return err
	}
	for _, name := range names {
		f, err := d.files.SnapshotPoints.Open(name)
		if err != nil {
			return err
		}
		layout, blank, err := readPointHeader(f, d.meta)
		if errors.Is(err, ErrUnusable) {
			return errors.Join(err, f.Close())
		}
		// What a killed process left in the page cache is about to be trusted.
		if err == nil && f.Sync() == nil {
			d.points.add(d.newPoint(name, f, layout, blank))
		} else if err := errors.Join(d.files.SnapshotPoints.Remove(name), f.Close()); err != nil {
			return err
		}
	}
	// So is the absence of a file that it removed.
	return d.files.SnapshotPoints.Sync()
}

func (d *Disk) closePoints() {
	for _, c := range d.points.all() {
		_ = c.file.Close() // All that counts has been synced.
	}
}

// TakeSnapshotPoint keeps the present contents under a name, durably, until
// DropSnapshotPoint. No change may run beside it. Names that differ only after a dot
// are attempts at one snapshot point, and a third attempt replaces the first two.
func (d *Disk) TakeSnapshotPoint(name string) error {
	if !pointName.MatchString(name) || d.files.SnapshotPoints == nil {
		return fmt.Errorf("the replica cannot keep a snapshot point named %.120q", name)
	}
	stem, _, _ := strings.Cut(name, ".")
	if earlier := slices.DeleteFunc(d.SnapshotPoints(), func(other string) bool { return !strings.HasPrefix(other, stem+".") }); len(earlier) > 1 {
		if err := errors.Join(d.DropSnapshotPoint(earlier[0]), d.DropSnapshotPoint(earlier[1])); err != nil {
			return err
		}
	}
	// A block that is not saved is read from the image, also after a power cut.
	if err := d.Drain(); err != nil {
		return err
	}
	d.points.changing.Lock()
	defer d.points.changing.Unlock()
	if n := len(d.points.all()); n >= maxPoints {
		return fmt.Errorf("the replica keeps %d snapshot points already; delete the snapshots and clones of the volume that are not ready", n)
	}
	layout, blank := layOutPoint(d.meta.size, d.meta.region), make([]byte, len(d.regions.list))
	for i := range blank {
		if d.regions.list[i].is(geometry.Blank) {
			blank[i] = 1
		}
	}
	f, err := d.files.SnapshotPoints.Create(name)
	if err != nil {
		return err
	}
	c := d.newPoint(name, f, layout, blank)
	d.points.add(c)
	if err = errors.Join(f.Grow(layout.total()), f.WriteAt(layout.encode(d.meta.id, blank), 0)); err == nil {
		err = errors.Join(f.Sync(), d.files.SnapshotPoints.Sync())
	}
	if err != nil {
		return errors.Join(c.giveUp(err), d.removePoint(c))
	}
	return nil
}

// SnapshotPoints lists the snapshot points that are kept.
func (d *Disk) SnapshotPoints() (names []string) {
	for _, c := range d.points.all() {
		names = append(names, c.name)
	}
	return names
}

// SnapshotPoint fails with ErrMissing if no snapshot point of that name is kept.
func (d *Disk) SnapshotPoint(name string) (*SnapshotPoint, error) {
	for _, c := range d.points.all() {
		if c.name == name {
			return c, c.failure()
		}
	}
	return nil, fmt.Errorf("%w: it does not keep the snapshot point; its disk may have run short of space", ErrMissing)
}

// DropSnapshotPoint gives a snapshot point's space back, if it is kept.
func (d *Disk) DropSnapshotPoint(name string) error {
	for _, c := range d.points.all() {
		if c.name == name {
			return d.drop(c, errors.New("it is no longer wanted"))
		}
	}
	return nil
}

func (d *Disk) drop(c *SnapshotPoint, why error) error {
	_ = c.giveUp(why) // It only says what was passed in.
	d.points.changing.Lock()
	defer d.points.changing.Unlock()
	return d.removePoint(c)
}

// removePoint is for a snapshot point that has been given up, and needs the set's lock.
func (d *Disk) removePoint(c *SnapshotPoint) error {
	if !slices.Contains(d.points.all(), c) {
		return nil
	}
	if err := errors.Join(d.files.SnapshotPoints.Remove(c.name), d.files.SnapshotPoints.Sync()); err != nil {
		return d.fail(err)
	}
	for _, lock := range c.locks {
		lock.Lock()
		defer lock.Unlock()
	}
	// This gives the space back, so it comes while a change that lacks space can still find the snapshot point and wait.
	_ = c.file.Close() // Nothing in it counts any more.
	d.points.remove(c)
	return nil
}

// preserve comes before any change to a range. A snapshot point that cannot follow gives way.
func (d *Disk) preserve(offset, length int64) error {
	for _, c := range d.points.all() {
		if cause := c.preserve(offset, length); cause != nil {
			if err := d.drop(c, cause); err != nil {
				return err
			}
		}
	}
	return nil
}

// Saves counts the steps in which snapshot points have saved old contents. A large discard takes many.
func (d *Disk) Saves() uint64 { return d.points.saves.Load() }

// CopyCost estimates the bytes that the snapshot points add to a change's I/O. It does not block.
func (d *Disk) CopyCost(offset, length int64) (bytes int64) {
	for _, c := range d.points.all() {
		first, end := geometry.Span(offset, min(length, c.group()), c.chunk)
		for chunk := first; chunk < end; chunk++ {
			if !c.safe(chunk) {
				bytes += 2 * c.chunk
			}
		}
	}
	return bytes
}
