package agent_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/connrotation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/keeper"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/apitest"
)

// node is a real agent and keeper, with the test in the kubelet's place.
type node struct {
	t       *testing.T
	name    string
	config  agent.Config
	csi     spec.NodeClient
	offline atomic.Bool
	dialer  *connrotation.Dialer

	stopAgent, stopKeeper func()
}

var nodeCount atomic.Int32

// newNodes starts nodes that trust each other. Each has a usable backend of its name.
func newNodes(t *testing.T, count int, scrubInterval time.Duration) []*node {
	nodes := make([]*node, count)
	for i := range nodes {
		number := nodeCount.Add(1)
		// A socket's path must be short. The kubelet's folder is a mount, so that the pods' go with it.
		dir, err := os.MkdirTemp("", "agent")
		must(t, err)
		kubeletDir := dir + "/kubelet"
		must(t, os.Mkdir(kubeletDir, 0o700), unix.Mount("tmpfs", kubeletDir, "tmpfs", 0, ""), os.MkdirAll(dir+"/host/disk", 0o700))
		n := &node{t: t, name: fmt.Sprintf("node-%d", number)}
		n.dialer = connrotation.NewDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			if n.offline.Load() {
				return nil, errors.New("the test has cut the node off")
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		})
		n.config = agent.Config{
			Node: n.name, Namespace: namespace, Address: freeAddress(t, number), MetricsAddress: freeAddress(t, number),
			CertDir: t.TempDir(), StateDir: dir + "/state", KubeletDir: kubeletDir, HostRoot: dir + "/host",
			ScrubInterval: scrubInterval, Kubernetes: cluster.AgentConfig(t, n.name), Log: newLog(t).With("node", n.name),
		}
		n.config.Kubernetes.Dial = n.dialer.DialContext
		must(t, cluster.Create(t.Context(), &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: n.name}}))
		n.start()
		t.Cleanup(func() {
			n.dropViews()
			n.stop()
			must(t, unix.Unmount(kubeletDir, unix.MNT_DETACH), os.RemoveAll(dir))
		})
		n.addBackend(n.name, "/disk", true)
		nodes[i] = n
	}
	for _, n := range nodes {
		awaitBackend(t, n.name, "PathUsable")
	}
	return nodes
}

func (n *node) start() {
	n.stopKeeper = n.background(func(ctx context.Context) error { return keeper.Serve(ctx, n.config.StateDir, n.config.Log) })
	eventually(n.t, "the keeper listens", func() bool { return exists(n.config.StateDir + "/keeper.sock") })
	n.startAgent()
}

func (n *node) startAgent() {
	n.stopAgent = n.background(func(ctx context.Context) error { return agent.Run(ctx, n.config) })
	eventually(n.t, "the agent has announced itself", func() bool {
		return exists(n.config.KubeletDir + "/plugins_registry/csi.sluice.dev-reg.sock")
	})
	conn, err := grpc.NewClient("unix://"+n.config.KubeletDir+"/plugins/csi.sluice.dev/csi.sock", grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	n.csi = spec.NewNodeClient(conn)
}

func (n *node) stop() { n.stopAgent(); n.stopKeeper() }

// reboot loses the node's processes, devices and mounts.
func (n *node) reboot() {
	n.dropViews()
	n.stop()
	must(n.t, unix.Unmount(n.config.KubeletDir, unix.MNT_DETACH), unix.Mount("tmpfs", n.config.KubeletDir, "tmpfs", 0, ""))
	n.start()
}

// dropViews detaches the loop devices that hold a replaced device open, which no unmount does.
func (n *node) dropViews() {
	states, err := filepath.Glob(n.config.StateDir + "/staged/*.json")
	must(n.t, err)
	for _, path := range states {
		var staged struct{ Viewed []string }
		text, _ := os.ReadFile(path)
		_ = json.Unmarshal(text, &staged)
		for _, device := range staged.Viewed {
			views, err := exec.Command("losetup", "--associated", device, "--noheadings", "--output", "NAME").Output()
			must(n.t, err)
			for _, view := range strings.Fields(string(views)) {
				must(n.t, exec.Command("losetup", "--detach", view).Run())
			}
		}
	}
}

// cutFromAPI leaves the node in touch with the others.
func (n *node) cutFromAPI() {
	n.offline.Store(true)
	n.dialer.CloseAll()
}

func (n *node) background(run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			n.t.Error(err)
		}
	})
	return func() { cancel(); running.Wait() }
}

var rawAccess = &spec.VolumeCapability{
	AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
	AccessType: &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}},
}

func (n *node) device(v volume) string { return filepath.Join(n.config.KubeletDir, v.name) }

// schedule binds a pod that uses the volume to the node. As with a kubelet, what follows races with the controller.
func (n *node) schedule(v volume) *corev1.Pod {
	cluster.Bind(n.t, v.name, client.ObjectKey{Namespace: namespace, Name: v.name})
	pod := apitest.Pod(client.ObjectKey{Namespace: namespace, Name: v.name + "-" + n.name}, n.name, apitest.Claim(v.name))
	must(n.t, client.IgnoreAlreadyExists(cluster.Create(n.t.Context(), pod)))
	return pod
}

func (n *node) use(v volume) error {
	n.schedule(v)
	return n.stageAndPublish(v)
}

func (n *node) stageAndPublish(v volume) error {
	if _, err := n.csi.NodeStageVolume(n.t.Context(), &spec.NodeStageVolumeRequest{
		VolumeId: v.name, StagingTargetPath: n.device(v) + "-staging", VolumeCapability: rawAccess,
	}); err != nil {
		return err
	}
	_, err := n.csi.NodePublishVolume(n.t.Context(), &spec.NodePublishVolumeRequest{
		VolumeId: v.name, StagingTargetPath: n.device(v) + "-staging", TargetPath: n.device(v), VolumeCapability: rawAccess,
	})
	return err
}

func (n *node) leave(v volume) error {
	_, unpublishErr := n.csi.NodeUnpublishVolume(n.t.Context(), &spec.NodeUnpublishVolumeRequest{VolumeId: v.name, TargetPath: n.device(v)})
	_, unstageErr := n.csi.NodeUnstageVolume(n.t.Context(), &spec.NodeUnstageVolumeRequest{VolumeId: v.name, StagingTargetPath: n.device(v) + "-staging"})
	return errors.Join(unpublishErr, unstageErr)
}

// write fills the first block and flushes it. It runs a child, as this process serves the device.
func (n *node) write(v volume, fill string) error {
	cmd := exec.Command("dd", "of="+n.device(v), "bs=4096", "count=1", "iflag=fullblock", "oflag=direct", "conv=nocreat,notrunc,fsync")
	cmd.Stdin = strings.NewReader(strings.Repeat(fill, 4096))
	return cmd.Run()
}

// holdOpen does as the kubelet does, so that a device that dies keeps its number.
func (n *node) holdOpen(v volume) {
	holder := exec.Command("sh", "-c", `exec <"$0" && echo && exec sleep infinity`, n.device(v))
	opened, err := holder.StdoutPipe()
	must(n.t, err, holder.Start())
	n.t.Cleanup(func() { _, _ = holder.Process.Kill(), holder.Wait() })
	_, err = opened.Read(make([]byte, 1))
	must(n.t, err)
}

func (n *node) firstBlock(v volume) ([]byte, error) {
	return exec.Command("dd", "if="+n.device(v), "bs=4096", "count=1", "iflag=direct").Output()
}

func (n *node) expect(v volume, fill string) {
	n.t.Helper()
	if got, err := n.firstBlock(v); string(got) != strings.Repeat(fill, 4096) {
		n.t.Fatalf("%s reads %.8q, %v; want %q", n.name, got, err, fill)
	}
}

func (n *node) image(v volume) string {
	return filepath.Join(n.config.HostRoot, "disk/replicas", v.name, "data.img")
}

// imageHolds looks in the replica's write-ahead log too.
func (n *node) imageHolds(v volume, fill string) bool {
	replica, err := store.OpenReadOnly(filepath.Dir(n.image(v)))
	if err != nil {
		return false
	}
	data := make([]byte, geometry.BlockSize)
	must(n.t, replica.Inspect(0, data, make([]geometry.Health, 1)), replica.Close())
	return string(data) == strings.Repeat(fill, len(data))
}

func (n *node) get(path string) string {
	return n.fetch(http.DefaultClient, "http://"+n.config.MetricsAddress+path)
}

func (n *node) metrics() string {
	return n.fetch(cluster.Scraper(n.t), "https://"+n.config.MetricsAddress+"/metrics")
}

func (n *node) fetch(client *http.Client, url string) string {
	response, err := client.Get(url)
	must(n.t, err)
	body, err := io.ReadAll(response.Body)
	must(n.t, err, response.Body.Close())
	return string(body)
}

// freeAddress gives each node a loopback address of its own, on which no other
// connection takes its port while its agent is down.
func freeAddress(t *testing.T, node int32) string {
	listener, err := net.Listen("tcp", fmt.Sprintf("127.77.%d.%d:0", node/250, node%250+1))
	must(t, err)
	must(t, listener.Close())
	return listener.Addr().String()
}

// testLog keeps what an agent logs, even after its test has ended.
type testLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *testLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func newLog(t *testing.T) *slog.Logger {
	l := &testLog{}
	t.Cleanup(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		t.Log("\n" + l.text.String())
	})
	return slog.New(slog.NewTextHandler(l, nil))
}
