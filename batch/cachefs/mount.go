package cachefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/keeper"
)

// A mount's name at the keeper is mountPrefix, the cache's ID, a space and the target.
const (
	mountFamily = "cache/"
	mountPrefix = mountFamily + "1 "
)

// maxMounts bounds the memory and the descriptors that pods can tie up.
const maxMounts = 512

// A mount is a running server.
type mount struct {
	id, target string
	stop       context.CancelFunc
	ended      chan struct{}
}

func (m *mount) name() string { return mountPrefix + m.id + " " + m.target }

func (m *mount) halt() { m.stop(); <-m.ended }

func (s *Service) resumeMounts() {
	for _, name := range s.Keeper.Names() {
		if !strings.HasPrefix(name, mountFamily) {
			continue
		}
		err := errors.New("it was made by a later release")
		if rest, ok := strings.CutPrefix(name, mountPrefix); ok {
			id, target, _ := strings.Cut(rest, " ")
			err = s.serve(s.ensure(id), target, s.Keeper.Files(name))
		}
		if err != nil {
			s.Log.Error("cannot go on with a cache's mount; its reads will fail", "mount", name, "error", err)
			s.Keeper.Drop(name)
		}
	}
}

// Mount shows a cache at target, and makes that folder. It may be repeated, but not
// while another call has the same target. The mount outlives the process.
func (s *Service) Mount(id, target string) error {
	c := s.known(id)
	if c == nil {
		return fmt.Errorf("cache %s is not known on %s", id, s.Node)
	}
	if m := s.mounts.Get(target); m != nil && m.id == id {
		return nil
	}
	// A dead mount may be in the way.
	if _, err := s.Unmount(target); err != nil {
		return err
	}
	if len(s.mounts.Values()) >= maxMounts {
		return fmt.Errorf("%s already has %d mounts of caches, which is the most; wait for some of its pods to end", s.Node, maxMounts)
	}
	if err := os.Mkdir(target, 0o750); err != nil {
		return err
	}
	files, detached, err := newMount()
	if err != nil {
		files.Close()
		return fmt.Errorf("cannot make a FUSE mount: %w", err)
	}
	defer files.Close()
	defer func() { _ = unix.Close(detached) }()
	// Until it is attached, a crash takes the mount with it.
	err = s.Keeper.Put((&mount{id: id, target: target}).name(), files)
	if err == nil {
		err = s.serve(c, target, files)
	}
	if err == nil {
		err = unix.MoveMount(detached, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH)
	}
	if err != nil {
		s.Keeper.Drop((&mount{id: id, target: target}).name())
		_, undone := s.Unmount(target)
		return errors.Join(fmt.Errorf("cannot mount a cache at %s: %w", target, err), undone)
	}
	return nil
}

// newMount returns the descriptors for the keeper, and a mount that is attached nowhere.
func newMount() (files keeper.Files, detached int, err error) {
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, -1, fmt.Errorf("is the fuse module loaded? %w", err)
	}
	files = keeper.Files{device}
	for _, name := range []string{"cache requests", "cache files"} {
		fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
		if err != nil {
			return files, -1, err
		}
		files = append(files, fd)
	}
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return files, -1, err
	}
	defer func() { _ = unix.Close(config) }()
	err = errors.Join(unix.Ftruncate(files[1], slots*slotSize), unix.FsconfigSetFlag(config, "allow_other"), unix.FsconfigSetFlag(config, "ro"))
	for key, value := range map[string]string{
		"source": "sluice-cache", "fd": strconv.Itoa(device), "rootmode": strconv.FormatInt(unix.S_IFDIR, 8), "user_id": "0", "group_id": "0",
	} {
		err = errors.Join(err, unix.FsconfigSetString(config, key, value))
	}
	if err = errors.Join(err, unix.FsconfigCreate(config)); err != nil {
		return files, -1, err
	}
	detached, err = unix.Fsmount(config, unix.FSMOUNT_CLOEXEC,
		unix.MOUNT_ATTR_RDONLY|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NOATIME)
	return files, detached, err
}

// serve starts a mount's server, with its own copy of the descriptors.
func (s *Service) serve(c *cache, target string, lent keeper.Files) error {
	if len(lent) != 3 {
		return fmt.Errorf("it has %d descriptors, not 3", len(lent))
	}
	files, err := lent.Dup()
	if err != nil {
		return err
	}
	memory, err := unix.Mmap(files[1], 0, slots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		files.Close()
		return err
	}
	device, requests, table := os.NewFile(uintptr(files[0]), "/dev/fuse"), os.NewFile(uintptr(files[1]), "requests"), os.NewFile(uintptr(files[2]), "files")
	life, stop := context.WithCancel(s.running)
	m := &mount{id: c.id, target: target, stop: stop, ended: make(chan struct{})}
	s.mounts.Put(target, m)
	go func() {
		defer close(m.ended)
		f := &filesystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), life: life, cache: c, nodes: openTable(table, &s.tableRoom)}
		defer f.nodes.release()
		(&channel{device: device, file: requests, memory: memory, server: newProtocolServer(f, c.log), prepare: f.prepare}).run(life, stop)
		_, _, _, _ = device.Close(), requests.Close(), table.Close(), unix.Munmap(memory)
		if s.running.Err() == nil {
			// With the last descriptor go any requests that still wait.
			s.Keeper.Drop(m.name())
			s.mounts.Delete(target)
		}
	}()
	return nil
}

// Unmount removes target and whatever is mounted there. It returns the ID of a cache that was served.
func (s *Service) Unmount(target string) (id string, err error) {
	m := s.mounts.Get(target)
	for err == nil {
		err = unix.Unmount(target, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	}
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
		return "", fmt.Errorf("cannot unmount %s: %w", target, err)
	}
	if m != nil {
		m.halt()
		id = m.id
	}
	if err := os.Remove(target); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return id, err
	}
	return id, nil
}
