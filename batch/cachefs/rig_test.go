package cachefs

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/dataplane/keeper"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
	"github.com/sluice-storage/sluice/internal/s3test"
	"github.com/sluice-storage/sluice/internal/testcerts"
)

const (
	testID = "db"
	ample  = 64 << 20
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func random(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// A link is the way to a real S3 server. It counts every byte, and can be cut.
type link struct {
	*s3test.Server
	url     string
	bytes   atomic.Int64
	away    atomic.Bool
	refused atomic.Int64
	// after, if set, sees each answer first.
	after atomic.Pointer[func(*http.Response)]
}

type tap struct {
	net.Listener
	wrap func(net.Conn) net.Conn
}

func (l tap) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.wrap(conn), nil
}

type counted struct {
	net.Conn
	bytes *atomic.Int64
}

func (c counted) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.bytes.Add(int64(n))
	return n, err
}

func (c counted) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	return c.Conn.Write(p)
}

// muted swallows what it is to send, as a node does that has lost its power.
type muted struct {
	net.Conn
	silent *atomic.Bool
}

func (c muted) Write(p []byte) (int, error) {
	if c.silent.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func newLink(t *testing.T) *link {
	l := &link{Server: s3test.Start(t)}
	target, err := url.Parse(l.Endpoint)
	check(t, err)
	proxy := &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host },
		Transport: &http.Transport{DisableCompression: true}, ErrorLog: log.New(io.Discard, "", 0),
		ModifyResponse: func(answer *http.Response) error {
			if after := l.after.Load(); after != nil {
				(*after)(answer)
			}
			return nil
		},
	}
	front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if l.away.Load() {
			l.refused.Add(1)
			panic(http.ErrAbortHandler)
		}
		proxy.ServeHTTP(w, r)
	}))
	front.Listener = tap{front.Listener, func(c net.Conn) net.Conn { return counted{c, &l.bytes} }}
	front.Start()
	t.Cleanup(front.Close)
	l.url = front.URL
	return l
}

func bucketAt(endpoint string) objectstore.Config {
	return objectstore.Config{Endpoint: endpoint, Bucket: s3test.Bucket, Prefix: "lab", Keys: objectstore.Keys{ID: s3test.AccessKeyID, Secret: s3test.SecretAccessKey}}
}

// A rig is some nodes on loopback that cache lab/genomes.
type rig struct {
	*testing.T
	home  *link
	ca    *testcerts.CA
	nodes []*testNode
	peers []Peer
}

type testNode struct {
	*Service
	rig    *rig
	peer   Peer
	state  string
	certs  wire.Credentials
	disks  []dataplane.Disk
	silent atomic.Bool
	// timeout is ample unless a test loses a peer, so that a busy machine causes no refetch.
	timeout          time.Duration
	stop, stopKeeper func()
}

// newRig makes a node for each share. One of 0 bytes is none.
func newRig(t *testing.T, timeout time.Duration, sizes ...int64) *rig {
	t.Parallel()
	r := &rig{T: t, home: newLink(t), ca: testcerts.NewCA(t)}
	certs := wire.Credentials{Shared: r.ca.Issue(wire.PeerName, r.ca)}
	for i, size := range sizes {
		// On 127.0.0.1 any connection could take the port while the node is stopped.
		free, err := net.Listen("tcp", fmt.Sprintf("127.0.75.%d:0", i+1))
		check(t, err)
		check(t, free.Close())
		state, err := os.MkdirTemp("", "cache") // A socket's path must be short.
		check(t, err)
		t.Cleanup(func() { _ = os.RemoveAll(state) })
		n := &testNode{rig: r, peer: Peer{fmt.Sprint("node-", i+1), free.Addr().String(), size}, state: state, certs: certs, timeout: timeout}
		if size > 0 {
			n.disks = []dataplane.Disk{newDisk(t)}
			r.peers = append(r.peers, n.peer)
		}
		r.nodes = append(r.nodes, n)
	}
	for _, n := range r.nodes {
		n.startKeeper()
		n.start()
		n.set()
		t.Cleanup(func() { n.stop(); n.stopKeeper() })
	}
	return r
}

func newDisk(t *testing.T) dataplane.Disk {
	path := t.TempDir()
	id, err := folder.Claim(path, folder.Owner{}, nil)
	check(t, err)
	d := dataplane.Disk{Backend: "disk", Folder: folder.Backend{Path: path, ID: id}, Scheduler: iosched.New(scheduler.Rates{}, shares.Bounds{Max: 1})}
	t.Cleanup(d.Scheduler.Close)
	return d
}

func background(run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { run(ctx) })
	return func() { cancel(); running.Wait() }
}

func (n *testNode) log() *slog.Logger {
	if testing.Verbose() {
		return slog.Default().With("test", n.rig.Name(), "node", n.peer.Node)
	}
	return slog.New(slog.DiscardHandler)
}

func (n *testNode) startKeeper() {
	socket := filepath.Join(n.state, "keeper.sock")
	_ = os.Remove(socket)
	n.stopKeeper = background(func(ctx context.Context) {
		if err := keeper.Serve(ctx, n.state, n.log()); err != nil {
			n.rig.Error(err)
		}
	})
	await(n.rig, "the keeper listens", func() bool { _, err := os.Stat(socket); return err == nil })
}

func (n *testNode) start() {
	held, err := keeper.Open(context.Background(), n.state, n.log())
	check(n.rig, err)
	// A child that has yet to exec holds the last listener open.
	var listener net.Listener
	await(n.rig, "the port is free", func() bool { listener, err = net.Listen("tcp", n.peer.Address); return err == nil })
	listener = tap{listener, func(c net.Conn) net.Conn { return muted{c, &n.silent} }}
	loan := dataplane.Loan{Keeper: held, Credentials: n.certs, Disks: func() []dataplane.Disk { return n.disks }}
	s := Start(Config{Node: n.peer.Node, Loan: loan, PeerTimeout: n.timeout, Log: n.log()})
	stopServer := background(func(ctx context.Context) { wire.Serve(ctx, listener, n.certs, nil, n.log(), s.Protocol()) })
	n.Service, n.stop = s, sync.OnceFunc(func() { s.Close(); stopServer(); check(n.rig, held.Close()) })
}

func (n *testNode) set() {
	spec := Spec{Home: bucketAt(n.rig.home.url), Path: "genomes", Peers: n.rig.peers}
	if n.disks != nil {
		spec.Backend = n.disks[0].Backend
	}
	check(n.rig, n.Set(testID, spec))
}

func (n *testNode) folder() string { return shareFolder(n.disks[0], testID) }

// restart also empties the node's memory.
func (n *testNode) restart() { n.stop(); n.start(); n.set() }

// put writes at home, past the link. A key may lead out of the cached folder.
func (r *rig) put(key string, data []byte) {
	_, err := objectstore.NewDistantClient(bucketAt(r.home.Endpoint)).Put(context.Background(), filepath.Join("genomes", key), data, objectstore.Condition{})
	if err != nil {
		r.Error(err)
	}
}

func (r *rig) fromHome() (total int64) {
	for _, n := range r.nodes {
		total += n.Bytes(testID).FromHome
	}
	return total
}

// stored returns the node's files, and the space that they take.
func (n *testNode) stored() (files []string, size int64) {
	entries, err := os.ReadDir(n.folder())
	check(n.rig, err)
	for _, e := range entries {
		if info, err := e.Info(); err == nil {
			files, size = append(files, filepath.Join(n.folder(), e.Name())), size+info.Size()
		}
	}
	return files, size
}

// A pod is a mount. Only other processes touch it, since this one serves it.
type pod struct {
	t   *testing.T
	dir string
}

func (n *testNode) pod() pod {
	p := pod{n.rig.T, filepath.Join(n.rig.TempDir(), "mount")}
	check(p.t, n.Mount(testID, p.dir))
	p.t.Cleanup(func() { _, err := n.Unmount(p.dir); check(p.t, err) })
	return p
}

// A program is a shell script that runs in a pod.
type program struct {
	*exec.Cmd
	out, errors bytes.Buffer
	ended       chan struct{}
}

func (p pod) start(script string) *program {
	run := &program{Cmd: exec.Command("sh", "-c", `cd "$0" && `+script, p.dir), ended: make(chan struct{})}
	run.Stdout, run.Stderr, run.Env = &run.out, &run.errors, append(os.Environ(), "LC_ALL=C")
	check(p.t, run.Start())
	go func() { _ = run.Wait(); close(run.ended) }()
	p.t.Cleanup(func() { _ = run.Process.Kill() })
	return run
}

func (p *program) hasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

func (p *program) expect(t *testing.T, want []byte) {
	t.Helper()
	await(t, p.Args[2]+" ends", p.hasEnded)
	if got := p.out.Bytes(); !p.ProcessState.Success() || !bytes.Equal(got, want) {
		t.Fatalf("%s: %v %s\ngot %d bytes %.200q\nwant %d bytes %.200q", p.Args[2], p.ProcessState, &p.errors, len(got), got, len(want), want)
	}
}

func (p *program) expectFailure(t *testing.T, message string) {
	t.Helper()
	await(t, p.Args[2]+" ends", p.hasEnded)
	if p.ProcessState.Success() || !strings.Contains(p.errors.String(), message) {
		t.Fatalf("%s: %v %q, want %q", p.Args[2], p.ProcessState, &p.errors, message)
	}
}

func (p pod) expect(script string, want []byte) { p.t.Helper(); p.start(script).expect(p.t, want) }

func (p pod) expectFailure(script, message string) {
	p.t.Helper()
	p.start(script).expectFailure(p.t, message)
}

// waiting starts a program, and returns once home has turned its request away.
func (r *rig) waiting(p pod, script string) *program {
	before := r.home.refused.Load()
	run := p.start(script)
	await(r, "home is asked", func() bool { return r.home.refused.Load() > before })
	return run
}
