package dataplane

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/keeper"
	"github.com/sluice-storage/sluice/dataplane/window"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

const (
	closeTimeout = 2 * time.Second
	portTimeout  = 5 * time.Second
	portRetry    = 10 * time.Millisecond
	// peerTimeout ends the session of an engine whose node answers neither data nor keep-alives.
	peerTimeout = 30 * time.Second
)

// Node is safe for concurrent use.
type Node struct {
	config Config
	keeper *keeper.Client
	budget *memoryBudget

	bucketSchedulers bucketSchedulers
	// extension may be nil.
	extension Extension

	stopServer context.CancelFunc
	server     sync.WaitGroup

	// backendAdmin is held while the list of backends changes, which takes I/O.
	backendAdmin sync.Mutex

	backends lockedmap.Map[string, *backend]

	// holders have their volume's epoch. A volume may have a reader beside maintenance,
	// but never two devices. Whoever needs both of its locks takes the reader's last.
	holders, readers table
}

// Start serves the backends that were open before, and resumes the devices that
// the keeper holds. It waits for any earlier process on the node to be gone.
// It lets every timer of the process be up to half a millisecond late.
func Start(config Config) (*Node, error) {
	aio.RelaxTimers()
	n := &Node{config: config, budget: newMemoryBudget(config.MemoryLimit, config.Log)}
	var err error
	if n.keeper, err = keeper.Open(context.Background(), config.StateDir, config.Log); err != nil {
		return nil, err
	}
	listener, err := listen(config.Listen)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot serve replicas: %w", err), n.keeper.Close())
	}
	// Sockets of volumes that are not resumed would stay for ever.
	_ = os.RemoveAll(n.exportFolder())
	n.loadBackends()
	var ctx context.Context
	ctx, n.stopServer = context.WithCancel(context.Background())
	credentials := n.Credentials().Admitting(config.Admit)
	var protocols []wire.Protocol
	if config.Extend != nil {
		n.extension = config.Extend(Loan{n.keeper, credentials, n.disks, int64(n.budget.currentLimit())})
		protocols = append(protocols, n.extension.Protocol())
	}
	connect := window.Enforce(ctx, &n.budget.buffers, fastpath.CoalesceReplies(n.connect, afterFunc))
	n.server.Go(func() { wire.Serve(ctx, listener, credentials, connect, config.Log, protocols...) })

	n.server.Go(func() { n.budget.follow(ctx) })
	var resuming sync.WaitGroup
	for _, volume := range n.keeper.Names() {
		if isVolume(volume) {
			resuming.Go(func() { n.resume(volume) })
		}
	}
	resuming.Wait()
	return n, nil
}

// Credentials are those with which the node meets its peers.
func (n *Node) Credentials() wire.Credentials {
	return wire.Credentials{Own: n.config.Identity, Shared: n.config.CertDir}
}

func afterFunc(d time.Duration, f func()) fastpath.Timer { return time.AfterFunc(d, f) }

// listen waits a moment for the port, which an ending process may still hold
// after it has let go of the keeper.
func listen(address string) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		var refusal error
		err := socket.Control(func(fd uintptr) {
			refusal = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(peerTimeout.Milliseconds()))
		})
		return errors.Join(err, refusal)
	}}
	// Multipath TCP, which Go would try first, may lack that option.
	config.SetMultipathTCP(false)
	for deadline := time.Now().Add(portTimeout); ; time.Sleep(portRetry) {
		listener, err := config.Listen(context.Background(), "tcp", address)
		if !errors.Is(err, syscall.EADDRINUSE) || time.Now().After(deadline) {
			return listener, err
		}
	}
}

// Close stops serving. Devices stay with the keeper, and their I/O waits for the next Start.
func (n *Node) Close() error {
	for _, a := range n.allAttachments() {
		a.suspend()
	}
	if n.extension != nil {
		n.extension.Close()
	}
	n.stopServer()
	n.server.Wait()
	// A hung disk must not keep the other volumes from their next agent.
	var closing sync.WaitGroup
	for _, b := range n.backends.Values() {
		closing.Go(b.close)
	}
	closed := make(chan struct{})
	go func() { closing.Wait(); close(closed) }()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
		n.config.Log.Warn("a backend's disk does not answer; not waiting for it")
	}
	return n.keeper.Close()
}

func (n *Node) exportFolder() string { return filepath.Join(n.config.StateDir, "nbd") }

func (n *Node) changed(volume string) {
	if n.config.Changed != nil {
		n.config.Changed(volume)
	}
}
