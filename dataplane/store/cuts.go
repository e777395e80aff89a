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

// maxCuts bounds what a change may have to save.
const maxCuts = 16

// A cut's name becomes part of a file's.
var cutName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{0,99}$`)

// CutFolder holds a replica's cuts, a file to each.
type CutFolder interface {
	List() ([]string, error)
	Open(name string) (File, error)
	// Create fails if the file is there.
	Create(name string) (File, error)
	// Remove succeeds too if it is not.
	Remove(name string) error
	// Sync makes the names durable.
	Sync() error
}

// cutSet is a replica's cuts. One stays in it until its file is durably gone,
// since a change that passed it by would otherwise show in it after a crash.
type cutSet struct {
	// changing is held to add or remove one.
	changing sync.Locker
	list     atomic.Pointer[[]*Cut]
	// saves counts the steps in which they have saved grains.
	saves atomic.Uint64
}

func (s *cutSet) all() []*Cut {
	if list := s.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (s *cutSet) add(c *Cut) { s.list.Store(new(append(slices.Clone(s.all()), c))) }

func (s *cutSet) remove(c *Cut) {
	s.list.Store(new(slices.DeleteFunc(slices.Clone(s.all()), func(other *Cut) bool { return other == c })))
}

// openCuts removes the files that are no whole cuts. Nobody was told of those, or they are damaged.
func (d *Disk) openCuts() error {
	if d.files.Cuts == nil {
		return nil
	}
	names, err := d.files.Cuts.List()
	if err != nil {
		return err
	}
	for _, name := range names {
		f, err := d.files.Cuts.Open(name)
		if err != nil {
			return err
		}
		layout, blank, err := readCutHeader(f, d.meta)
		if errors.Is(err, ErrUnusable) {
			return errors.Join(err, f.Close())
		}
		// What a killed process left in the page cache is about to be trusted.
		if err == nil && f.Sync() == nil {
			d.cuts.add(d.newCut(name, f, layout, blank))
		} else if err := errors.Join(d.files.Cuts.Remove(name), f.Close()); err != nil {
			return err
		}
	}
	// So is the absence of a file that it removed.
	return d.files.Cuts.Sync()
}

func (d *Disk) closeCuts() {
	for _, c := range d.cuts.all() {
		_ = c.file.Close() // All that counts has been synced.
	}
}

// TakeCut keeps the present contents under a name, durably, until DropCut. No change may run beside it.
// Names that differ only after a dot are attempts at one cut, and a third attempt replaces the first two.
func (d *Disk) TakeCut(name string) error {
	if !cutName.MatchString(name) || d.files.Cuts == nil {
		return fmt.Errorf("the replica cannot keep a cut named %.120q", name)
	}
	stem, _, _ := strings.Cut(name, ".")
	if earlier := slices.DeleteFunc(d.Cuts(), func(other string) bool { return !strings.HasPrefix(other, stem+".") }); len(earlier) > 1 {
		if err := errors.Join(d.DropCut(earlier[0]), d.DropCut(earlier[1])); err != nil {
			return err
		}
	}
	// A block that is not saved is read from the image, also after a power cut.
	if err := d.Flush(); err != nil {
		return err
	}
	d.cuts.changing.Lock()
	defer d.cuts.changing.Unlock()
	if n := len(d.cuts.all()); n >= maxCuts {
		return fmt.Errorf("the replica keeps %d cuts already; delete the snapshots and clones of the volume that are not ready", n)
	}
	layout, blank := layOutCut(d.meta.size, d.meta.zone), make([]byte, len(d.zones))
	for i := range blank {
		if geometry.Mark(d.zones[i].mark.Load()) == geometry.Blank {
			blank[i] = 1
		}
	}
	f, err := d.files.Cuts.Create(name)
	if err != nil {
		return err
	}
	c := d.newCut(name, f, layout, blank)
	d.cuts.add(c)
	if err = errors.Join(f.Grow(layout.total(), false), f.WriteAt(layout.encode(d.meta.id, blank), 0)); err == nil {
		err = errors.Join(f.Sync(), d.files.Cuts.Sync())
	}
	if err != nil {
		return errors.Join(c.giveUp(err), d.removeCut(c))
	}
	return nil
}

// Cuts lists the cuts that are kept.
func (d *Disk) Cuts() (names []string) {
	for _, c := range d.cuts.all() {
		names = append(names, c.name)
	}
	return names
}

// Cut fails with ErrMissing if no cut of that name is kept.
func (d *Disk) Cut(name string) (*Cut, error) {
	for _, c := range d.cuts.all() {
		if c.name == name {
			return c, c.failure()
		}
	}
	return nil, fmt.Errorf("%w: it does not keep the cut; its disk may have run short of space", ErrMissing)
}

// DropCut gives a cut's space back, if it is kept.
func (d *Disk) DropCut(name string) error {
	for _, c := range d.cuts.all() {
		if c.name == name {
			return d.drop(c, errors.New("it is no longer wanted"))
		}
	}
	return nil
}

func (d *Disk) drop(c *Cut, why error) error {
	_ = c.giveUp(why) // It only says what was passed in.
	d.cuts.changing.Lock()
	defer d.cuts.changing.Unlock()
	return d.removeCut(c)
}

// removeCut is for a cut that has been given up, and needs the set's lock.
func (d *Disk) removeCut(c *Cut) error {
	if !slices.Contains(d.cuts.all(), c) {
		return nil
	}
	if err := errors.Join(d.files.Cuts.Remove(c.name), d.files.Cuts.Sync()); err != nil {
		return d.fail(err)
	}
	for _, lock := range c.locks {
		lock.Lock()
		defer lock.Unlock()
	}
	// This gives the space back, so it comes while a change that lacks space can still find the cut and wait.
	_ = c.file.Close() // Nothing in it counts any more.
	d.cuts.remove(c)
	return nil
}

// preserve comes before any change to a range. A cut that cannot follow gives way.
func (d *Disk) preserve(offset, length int64) error {
	for _, c := range d.cuts.all() {
		if cause := c.preserve(offset, length); cause != nil {
			if err := d.drop(c, cause); err != nil {
				return err
			}
		}
	}
	return nil
}

// Saves counts the steps in which cuts have saved old contents. A large discard takes many.
func (d *Disk) Saves() uint64 { return d.cuts.saves.Load() }

// Burden estimates the bytes that the cuts add to a change's I/O. It does not block.
func (d *Disk) Burden(offset, length int64) (bytes int64) {
	for _, c := range d.cuts.all() {
		first, end := geometry.Span(offset, min(length, c.group()), c.grain)
		for grain := first; grain < end; grain++ {
			if !c.safe(grain) {
				bytes += 2 * c.grain
			}
		}
	}
	return bytes
}
