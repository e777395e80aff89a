package pods_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/sluice-storage/sluice/agent/attach"
	"github.com/sluice-storage/sluice/agent/pods"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi"
	host "github.com/sluice-storage/sluice/csi/hosttest"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
	"github.com/sluice-storage/sluice/internal/workloop"
)

const (
	volumeName = "pvc-1"
	podA       = "aaaaaaaa-1111-2222-3333-444455556666"
	podB       = "bbbbbbbb-1111-2222-3333-444455556666"
)

// loopVolume is the state of one volume whose devices are plain loop devices.
type loopVolume struct {
	inUse, heldElsewhere, podsDeleted    bool
	attachment                           attach.Attachment
	attached                             bool
	ceiling                              *attach.Ceiling
	readOnlyMany, unsealed               bool
	seals, formats, podLookups, refusals int
	warnings                             []string
	// beforeFormat runs outside the lock.
	beforeFormat func()
}

// nodeFixture is a node service with one volume, and the kubelet's side of it.
type nodeFixture struct {
	t          *testing.T
	dir, image string
	fsType     api.FSType
	cgroups    host.Cgroups
	capability *spec.VolumeCapability
	node       *pods.Volumes
	client     spec.NodeClient
	cancel     context.CancelFunc
	stopped    chan struct{}
	// selinux stands in for the machine's mode, from the next start.
	selinux mount.SELinuxMode

	mu     sync.Mutex
	volume loopVolume
}

// newNodeFixture makes a raw volume if fsType is empty.
func newNodeFixture(t *testing.T, fsType api.FSType) *nodeFixture {
	f := &nodeFixture{t: t, dir: host.Folder(t), image: host.Image(t), fsType: fsType, cgroups: host.NewCgroups(t)}
	f.volume.ceiling = &attach.Ceiling{BytesPerSecond: 1 << 20}
	f.capability = &spec.VolumeCapability{
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER},
		AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{}},
	}
	if fsType == "" {
		f.capability.AccessType = &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}}
	}
	f.start()
	t.Cleanup(f.stop)
	return f
}

func (f *nodeFixture) start() {
	log := slog.New(slog.NewTextHandler(f.t.Output(), nil))
	warn := func(_, reason, message string) {
		f.with(func(v *loopVolume) { v.warnings = append(v.warnings, reason+": "+message) })
	}
	mounts, err := staged.Open(staged.Config{Dir: f.dir + "/state", CgroupDir: f.cgroups.Root, Node: "node-1", Warn: warn, Log: log})
	host.Must(f.t, err)
	if f.selinux != mount.SELinuxDisabled {
		mounts.SELinux = f.selinux
	}
	f.node = &pods.Volumes{
		Node: "node-1", Attacher: f, Mounts: mounts, Loop: workloop.New(log), Warn: warn, Log: log,
		PodWanted: func(context.Context, string, string, string) (bool, error) {
			return !f.with(func(v *loopVolume) { v.podLookups++ }).podsDeleted, nil
		},
	}
	var ctx context.Context
	ctx, f.cancel = context.WithCancel(context.Background())
	f.stopped = make(chan struct{})
	go func() {
		defer close(f.stopped)
		if err := f.node.Serve(ctx, f.dir, prometheus.NewRegistry()); err != nil {
			f.t.Error(err)
		}
	}()
	host.Eventually(f.t, "the node has announced itself", func() bool { _, err := os.Stat(f.registration()); return err == nil })
	f.client = spec.NewNodeClient(f.dial(f.dir + "/plugins/csi.sluice.dev/csi.sock"))
}

func (f *nodeFixture) stop() { f.cancel(); <-f.stopped }

func (f *nodeFixture) dial(socket string) *grpc.ClientConn {
	conn, err := grpc.NewClient("unix://"+socket,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	host.Must(f.t, err)
	f.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (f *nodeFixture) with(change func(*loopVolume)) loopVolume {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.volume)
	return f.volume
}

func (f *nodeFixture) state() loopVolume { return f.with(func(*loopVolume) {}) }

func (f *nodeFixture) Lookup(_ context.Context, volume string) (attach.Kind, error) {
	if volume != volumeName {
		return attach.Kind{}, csi.ErrVolumeNotFound
	}
	return attach.Kind{ReadOnlyMany: f.state().readOnlyMany, FSType: f.fsType}, nil
}

func (f *nodeFixture) Attach(_ context.Context, volume string, access api.Access, _ bool) (attach.Attachment, error) {
	if v := f.with(func(v *loopVolume) {
		if v.heldElsewhere {
			v.refusals++
		} else if !v.attached {
			next := attach.Attachment{ID: v.attachment.ID + 1, ReadOnly: access == api.AccessRead && !v.unsealed}
			if next.ReadOnly {
				next.Device = host.Loop(f.t, f.image, "--read-only")
			} else {
				next.Device, v.unsealed = host.Loop(f.t, f.image), true
			}
			v.attached, v.attachment = true, next
		}
	}); v.heldElsewhere {
		return attach.Attachment{}, csi.ErrMustWait
	}
	return f.Current(volume)
}

func (f *nodeFixture) Current(string) (attach.Attachment, error) {
	v := f.state()
	if !v.attached {
		return attach.Attachment{}, errors.New("the test killed it")
	}
	v.attachment.Ceiling = v.ceiling
	return v.attachment, nil
}

func (f *nodeFixture) Initialize(_ context.Context, _ string, _ uint64, format func(api.FSType) error) (api.FSType, error) {
	if v := f.state(); !v.inUse {
		if v.beforeFormat != nil {
			v.beforeFormat()
		}
		if err := format(f.fsType); err != nil {
			return "", err
		}
		f.with(func(v *loopVolume) { v.inUse = true; v.formats++ })
	}
	return f.fsType, nil
}

func (f *nodeFixture) Detach(context.Context, string) error {
	f.with(func(v *loopVolume) { v.attached = false })
	return nil
}

func (f *nodeFixture) Seal(context.Context, string) error {
	f.with(func(v *loopVolume) { v.attached, v.unsealed = false, false; v.seals++ })
	return nil
}

// killDevice shuts the filesystem down, as the kernel does once a device fails all I/O.
func (f *nodeFixture) killDevice() {
	f.shutDown()
	f.with(func(v *loopVolume) { v.attached = false })
}

// shutDown leaves a journal that needs to be replayed.
func (f *nodeFixture) shutDown() {
	if f.fsType != "" {
		const shutdown, flushLog = 0x8004587d, 1
		root, err := os.Open(f.staging())
		host.Must(f.t, err)
		host.Must(f.t, unix.Syncfs(int(root.Fd())))
		host.Must(f.t, unix.IoctlSetPointerInt(int(root.Fd()), shutdown, flushLog))
		host.Must(f.t, root.Close())
	}
}

func (f *nodeFixture) awaitWarnings(n int, text string) {
	f.t.Helper()
	host.Eventually(f.t, "there are warnings with "+text, func() bool {
		return len(slices.DeleteFunc(slices.Clone(f.state().warnings), func(w string) bool { return !strings.Contains(w, text) })) == n
	})
}

func (f *nodeFixture) registration() string {
	return f.dir + "/plugins_registry/csi.sluice.dev-reg.sock"
}
func (f *nodeFixture) staging() string          { return filepath.Join(f.dir, "staging") }
func (f *nodeFixture) target(pod string) string { return filepath.Join(f.dir, pod) }

func (f *nodeFixture) stage() error {
	_, err := f.client.NodeStageVolume(f.t.Context(), &spec.NodeStageVolumeRequest{VolumeId: volumeName, StagingTargetPath: f.staging(), VolumeCapability: f.capability})
	return err
}

func (f *nodeFixture) unstage() error {
	_, err := f.client.NodeUnstageVolume(f.t.Context(), &spec.NodeUnstageVolumeRequest{VolumeId: volumeName, StagingTargetPath: f.staging()})
	return err
}

func (f *nodeFixture) publish(pod string, readOnly bool) error {
	_, err := f.client.NodePublishVolume(f.t.Context(), &spec.NodePublishVolumeRequest{
		VolumeId: volumeName, StagingTargetPath: f.staging(), TargetPath: f.target(pod), VolumeCapability: f.capability, Readonly: readOnly,
		VolumeContext: map[string]string{"csi.storage.k8s.io/pod.uid": pod, "csi.storage.k8s.io/pod.name": "db"},
	})
	return err
}

func (f *nodeFixture) unpublish(pod string) error {
	_, err := f.client.NodeUnpublishVolume(f.t.Context(), &spec.NodeUnpublishVolumeRequest{VolumeId: volumeName, TargetPath: f.target(pod)})
	return err
}

func (f *nodeFixture) sync() error {
	return f.node.Mounts.Sync(f.t.Context(), volumeName, f.state().attachment.ID)
}

func (f *nodeFixture) must(errs ...error) {
	f.t.Helper()
	host.Must(f.t, errors.Join(errs...))
}

func (f *nodeFixture) refused(err error, code codes.Code, text string) {
	f.t.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), text) {
		f.t.Errorf("got %v; want %v with %q", err, code, text)
	}
}

func (f *nodeFixture) expectFile(pod, want string) {
	f.t.Helper()
	if got, err := os.ReadFile(f.target(pod) + "/file"); string(got) != want {
		f.t.Errorf("the pod reads %q, %v; want %q", got, err, want)
	}
}

func (f *nodeFixture) expectNothingLeft() {
	f.t.Helper()
	table, err := os.ReadFile("/proc/self/mountinfo")
	f.must(err)
	if mounts := strings.Count(string(table), " "+f.dir+"/"); mounts > 0 || f.state().attached || f.node.Mounts.Staged(volumeName) {
		f.t.Errorf("left behind: %d mounts, attached %t, staged %t", mounts, f.state().attached, f.node.Mounts.Staged(volumeName))
	}
}
