package agent_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// newCache does the controller's part. Its home has no credentials, so nothing is ever fetched.
func newCache(t *testing.T, n *node, name string) *api.CachePlacement {
	p := &api.CachePlacement{
		ObjectMeta: metav1.ObjectMeta{Name: n.name + "-" + name, Finalizers: []string{"storage.sluice.dev/protection"}},
		Spec:       api.CachePlacementSpec{Namespace: "default", Home: n.name, Size: resource.MustParse("8Mi")},
	}
	must(t, cluster.Create(t.Context(), p))
	t.Cleanup(func() { must(t, cluster.Purge(p)) })
	p.Status.Shares = []api.CacheShare{{Backend: n.name, Node: n.name, Address: n.config.Address, Size: p.Spec.Size}}
	p.Status.Conditions = []metav1.Condition{{Type: api.ConditionAdmitted, Status: metav1.ConditionTrue, Reason: api.ReasonReserved, LastTransitionTime: metav1.Now()}}
	must(t, cluster.Status().Update(t.Context(), p))
	eventually(t, "the cache has a folder", func() bool { return exists(n.cacheFolder(p)) })
	return p
}

func (n *node) cacheFolder(p *api.CachePlacement) string {
	return filepath.Join(n.config.HostRoot, "disk/caches", string(p.UID))
}

func TestOnlyAnAdmittedNamespaceMountsACache(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	p, target := newCache(t, n, "db"), filepath.Join(n.config.KubeletDir, "mount")
	conn, err := grpc.NewClient("unix://"+n.config.KubeletDir+"/plugins/cache.csi.sluice.dev/csi.sock", grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	defer func() { _ = conn.Close() }()
	driver := spec.NewNodeClient(conn)
	publish := func(namespace, attribute string, want codes.Code, words string) {
		t.Helper()
		_, err := driver.NodePublishVolume(t.Context(), &spec.NodePublishVolumeRequest{
			TargetPath: target, VolumeContext: map[string]string{attribute: p.Name, "csi.storage.k8s.io/pod.namespace": namespace},
		}, grpc.WaitForReady(true))
		mounts, _ := os.ReadFile("/proc/self/mounts")
		if s := status.Convert(err); s.Code() != want || !strings.Contains(s.Message(), words) || strings.Contains(string(mounts), target) != (err == nil) {
			t.Fatalf("got %v, want %v with %q", err, want, words)
		}
	}
	publish("default", "cache", codes.FailedPrecondition, "not found")
	home := &api.HomeServer{ObjectMeta: metav1.ObjectMeta{Name: n.name}, Spec: api.HomeServerSpec{
		S3: api.S3{Bucket: api.Bucket{Endpoint: "http://127.0.0.1:1", Name: "data"}, SecretRef: api.SecretReference{Name: "absent"}},
	}}
	must(t, cluster.Create(t.Context(), home))
	admit := func(selector string) {
		must(t, cluster.Patch(t.Context(), home, client.RawPatch(types.MergePatchType, []byte(`{"spec":{"namespaceSelector":`+selector+`}}`))))
	}
	publish("default", "cache", codes.PermissionDenied, "no namespaceSelector")
	admit(`{"matchLabels":{"` + corev1.LabelMetadataName + `":"kube-public"}}`)
	publish("default", "cache", codes.PermissionDenied, "does not match default")
	publish("kube-public", "cache", codes.NotFound, "kube-public has no cache")
	admit(`{"matchLabels":null}`)
	publish("default", "path", codes.InvalidArgument, `"path" is no attribute`)
	publish("default", "cache", codes.OK, "")

	// The cache goes while a pod waits for its home and the agent is down.
	reader := exec.Command("ls", target)
	must(t, reader.Start())
	n.stopAgent()
	must(t, cluster.Purge(p))
	n.startAgent()
	if reader.Wait() == nil {
		t.Error("a cache that has gone was listed")
	}
	eventually(t, "its files have gone", func() bool { return !exists(n.cacheFolder(p)) })
	_, err = driver.NodeUnpublishVolume(t.Context(), &spec.NodeUnpublishVolumeRequest{TargetPath: target}, grpc.WaitForReady(true))
	if must(t, err); exists(target) {
		t.Error("the target is left")
	}
}

func TestAShareIsGivenBackOnceItsFilesHaveGone(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	p := newCache(t, n, "db")
	must(t, cluster.Delete(t.Context(), p))
	eventually(t, "the share is given back", func() bool {
		var now api.CachePlacement
		must(t, cluster.Get(t.Context(), client.ObjectKeyFromObject(p), &now))
		return len(now.Status.Shares) == 0
	})
	if exists(n.cacheFolder(p)) {
		t.Error("its folder is left")
	}
}
