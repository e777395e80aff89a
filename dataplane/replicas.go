package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// storedReplica is a replica on one of this node's backends, and its replica.Host.
type storedReplica struct {
	*replica.Replica
	node    *Node
	backend *backend
	volume  string
	// admin is held while its folder is made or removed.
	admin sync.Mutex
	// unopened is set while its files cannot be opened. Only Open uses it.
	unopened bool
	// disk is the one last opened, or nil.
	disk atomic.Pointer[store.Disk]
	use  use
	// holders counts the open sessions that are not readers'.
	holders atomic.Int32
}

func (n *Node) replica(backend, volume string) (*storedReplica, error) {
	b, err := n.backend(backend)
	if err = errors.Join(err, folder.CheckName(volume)); err != nil {
		return nil, err
	}
	return b.replicas.Ensure(volume, func() *storedReplica {
		r := &storedReplica{node: n, backend: b, volume: volume}
		r.Replica = replica.New(r)
		return r
	}), nil
}

// EnsureReplica returns the ID of a volume's replica. That of a member is only
// opened. Any other is made if it is missing, and made again if it cannot be
// used, once its files have been set aside.
func (n *Node) EnsureReplica(backend, volume string, size int64, member bool) (id string, err error) {
	r, err := n.replica(backend, volume)
	if err != nil {
		return "", err
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	info, err := r.Probe()
	if !member && (errors.Is(err, store.ErrMissing) || errors.Is(err, store.ErrUnusable)) {
		setAside, createErr := r.backend.folder.Create(volume, size)
		if setAside != "" {
			n.config.Log.Warn("set a replica aside", "volume", volume, "folder", setAside, "reason", err)
		}
		if createErr != nil {
			return "", createErr
		}
		info, err = r.Probe()
	}
	if err != nil {
		return "", err
	}
	// A smaller one grows when its engine next greets it.
	if info.Size > size {
		return "", fmt.Errorf("the replica has %d bytes and the volume %d", info.Size, size)
	}
	return info.ID, nil
}

// RemoveReplica removes a replica's files, if there are any. With purge it also
// removes all that was set aside of the volume.
func (n *Node) RemoveReplica(backend, volume string, purge bool) error {
	r, err := n.replica(backend, volume)
	if err != nil {
		return err
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	return r.withdraw(func() error { return r.backend.folder.Remove(volume, purge) })
}

// withdraw ends the replica's service, and has its files taken away. It needs the admin lock.
func (r *storedReplica) withdraw(takeAway func() error) error {
	r.Shut()
	err := takeAway()
	r.backend.replicas.DeleteFunc(func(_ string, listed *storedReplica) bool { return listed == r })
	return err
}

// connect serves an engine, on this node or another.
func (n *Node) connect(hello wire.Hello, receiver wire.Receiver) wire.Conn {
	r, err := n.replica(hello.Backend, hello.Volume)
	if err != nil {
		go receiver.Receive(wire.Refuse(wire.ConnectionTag, &wire.Error{Code: wire.Failed, Message: err.Error()}))
		return refusedConn{}
	}
	return flushingAhead(r.Replica)(hello, receiver)
}

func flushingAhead(r *replica.Replica) wire.Connect {
	return fastpath.FlushAhead(func(hello wire.Hello, receiver wire.Receiver) wire.Conn { return r.Connect(hello, receiver) })
}

type refusedConn struct{}

func (refusedConn) Send(r wire.Request) { r.Buffer.Release() }
func (refusedConn) Close()              {}

func (r *storedReplica) Open() (replica.Store, error) {
	disk, err := r.backend.folder.Open(r.volume)
	if err == nil {
		if err = disk.Memory().CheckVolume(r.volume); err != nil {
			disk, err = nil, errors.Join(err, disk.Close())
		}
	}
	if r.disk.Store(disk); r.unopened != (err != nil) || r.untold() {
		r.unopened = err != nil
		r.node.changed(r.volume)
	}
	return disk, err
}

func (r *storedReplica) Go(t replica.Task)    { go t.Run() }
func (r *storedReplica) NewLock() sync.Locker { return new(sync.Mutex) }

func (r *storedReplica) NewFlow(reader bool) replica.Flow {
	l := storedFlow{replica: r, reader: reader, sessionFlow: newSessionFlow(r.backend.sched)}
	l.SetVolume(r.volume)
	if r.use.add(l.sessionFlow); !reader {
		r.holders.Add(1)
	}
	return l
}

// storedFlow keeps a replica's books for the life of one session.
type storedFlow struct {
	*sessionFlow
	replica *storedReplica
	reader  bool
}

func (l storedFlow) Close() {
	r := l.replica
	r.use.remove(l.sessionFlow)
	if l.sessionFlow.Close(); !l.reader {
		r.holders.Add(-1)
		r.node.changed(r.volume)
	}
}

// Connected reports whether the holder of an epoch has a session with one of a
// volume's replicas here. One whose node falls silent ends within a minute.
func (n *Node) Connected(volume string) bool {
	return slices.ContainsFunc(n.replicasOf(volume), func(r *storedReplica) bool { return r.holders.Load() > 0 })
}

// replicasOf returns those of a volume's replicas here that have been asked for.
func (n *Node) replicasOf(volume string) (replicas []*storedReplica) {
	for _, b := range n.backends.Values() {
		if r := b.replicas.Get(volume); r != nil {
			replicas = append(replicas, r)
		}
	}
	return replicas
}
