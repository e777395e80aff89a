package dataplane

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/dataplane/probe"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/rating"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

const (
	// A probe takes no more than one part in scratchShare of the free space, and needs leastFree.
	scratchShare = 8
	leastFree    = 32 << 20

	probeRetry = 50 * time.Millisecond
)

// Probe times scratch replicas in an open backend's folder, and returns what they reached.
// It stops as ctx ends, and returns once the disk has let go. There may be one call at a time for a backend.
func (n *Node) Probe(ctx context.Context, backend string) (f rating.Figures, err error) {
	b, err := n.backend(backend)
	if err != nil {
		return f, err
	}
	// A window would show in the figures, so a probe has all its memory at once. The first always can.
	for !n.budget.probes.Take(probe.Memory) {
		select {
		case <-time.After(probeRetry):
		case <-ctx.Done():
			return f, fmt.Errorf("other backends' probes have the memory for it: %w", context.Cause(ctx))
		}
	}
	defer n.budget.probes.Give(probe.Memory)
	_, free, err := b.folder.Check()
	if err != nil {
		return f, err
	}
	if free < leastFree {
		return f, fmt.Errorf("its filesystem has less than %d MiB free", leastFree>>20)
	}
	// A fifth of the room is for the logs, which at their largest are then a large volume's.
	filled := max(min(free/scratchShare/probe.Replicas*4/5, probe.MostFilled)>>20, 1) << 20
	// Beside volumes it is best-effort work like theirs, unless that would only measure the stated rates.
	// Otherwise it has an I/O scheduler of its own, and so is no part of the backend's load.
	sched := b.sched
	if s := b.currentSchedule(); s.BytesPerSecond > 0 || s.IOPS > 0 || b.sched.Stats().Load == (scheduler.Load{}) {
		sched = iosched.New(scheduler.Rates{}, shares.Bounds{Max: 1})
		defer sched.Close()
	}
	var scratches [probe.Replicas]*replica.Replica
	var disks [probe.Replicas]*store.Disk
	for i := range scratches {
		disk, err := b.folder.OpenScratch(filled+probe.Blank, filled/4)
		if err != nil {
			return f, err
		}
		scratches[i], disks[i] = replica.New(&scratchHost{sched, disk}), disk
		defer scratches[i].Shut()
		// It then owns the disk.
		if _, err := scratches[i].Probe(); err != nil {
			return f, err
		}
	}

	var running sync.WaitGroup
	defer running.Wait()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var replicas [probe.Replicas]probe.Replica
	for i, scratch := range scratches {
		if replicas[i], err = n.serveScratch(ctx, fail, &running, scratch); err != nil {
			return f, err
		}
		replicas[i].Drain = disks[i].Drain
	}
	return probe.Run(ctx, replicas)
}

// serveScratch serves a replica on loopback until ctx ends. Its first error is given to fail.
func (n *Node) serveScratch(ctx context.Context, fail context.CancelCauseFunc, running *sync.WaitGroup, scratch *replica.Replica) (r probe.Replica, err error) {
	info, err := scratch.Probe()
	if err != nil {
		return r, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return r, err
	}
	credentials, connect := n.Credentials(), flushingAhead(scratch)
	running.Go(func() {
		wire.Serve(ctx, listener, credentials, fastpath.CoalesceReplies(connect, afterFunc), slog.New(slog.DiscardHandler))
	})
	return probe.Replica{
		ID: info.ID, Size: info.Size,
		Local: func(hello wire.Hello, receiver wire.Receiver) wire.Conn {
			return connect(hello, failFast{receiver, fail})
		},
		Remote: func(hello wire.Hello, receiver wire.Receiver) wire.Conn {
			client := wire.Dial(listener.Addr().String(), credentials, hello, failFast{receiver, fail})
			running.Go(client.Wait)
			return fastpath.CoalesceRequests(client, afterFunc)
		},
	}, nil
}

// failFast ends a probe at the first error, for which an engine would wait and try again.
type failFast struct {
	wire.Receiver
	fail context.CancelCauseFunc
}

func (i failFast) Receive(reply wire.Reply) {
	if reply.Code != wire.OK {
		i.fail(reply.Err())
	}
	i.Receiver.Receive(reply)
}

// scratchHost is the replica.Host of a probe.
type scratchHost struct {
	sched *iosched.Scheduler
	// disk is nil once the replica has taken it.
	disk *store.Disk
}

func (h *scratchHost) Open() (replica.Store, error) {
	disk := h.disk
	if h.disk = nil; disk == nil {
		return nil, errors.New("the scratch replica has failed")
	}
	return disk, nil
}

func (*scratchHost) Go(t replica.Task)           { go t.Run() }
func (*scratchHost) NewLock() sync.Locker        { return new(sync.Mutex) }
func (h *scratchHost) NewFlow(bool) replica.Flow { return newSessionFlow(h.sched) }
