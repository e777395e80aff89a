//go:build cluster

package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// backendLabel holds each backend's name. Volumes select by it, so that tests
// that run side by side stay off each other's backends.
const backendLabel = "test.sluice.dev/backend"

// Backend is a StorageBackend. One in a bucket has only a name.
type Backend struct {
	Name string
	Node Node
	// Path is its folder, as the node sees it.
	Path string
}

// Backend is the node's default backend.
func (n Node) Backend() Backend {
	return Backend{Name: string(n), Node: n, Path: "/var/lib/sluice/backend"}
}

// Folder makes an empty folder on the node, and returns its path there.
func (n Node) Folder(t *testing.T) string {
	t.Helper()
	path := "/mnt/" + rand.String(8)
	Must(t, os.Mkdir(n.Path(path), 0o755))
	t.Cleanup(func() { Must(t, os.RemoveAll(n.Path(path))) })
	return path
}

// Disk mounts a new ext4 filesystem on the node, and returns its path there.
func (n Node) Disk(t *testing.T, size string) string {
	t.Helper()
	image, path := n.Folder(t)+"/disk", n.Folder(t)
	n.Exec(t, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", image, size)
	n.Exec(t, "mount", "-o", "loop", image, path)
	t.Cleanup(func() {
		Await(t, "Sluice to let go of "+path, func() error {
			_, err := n.TryExec("", "umount", path)
			return err
		})
	})
	return path
}

// NewBackend makes a backend that lasts as long as the test. Make it before
// the test's Namespace, so that it outlasts the volumes.
func (n Node) NewBackend(t *testing.T, path, spec string) Backend {
	t.Helper()
	return Backend{Node: n, Path: path}.create(t, spec, nil)
}

// RatedBackend makes a Ready backend of 1Gi in a new folder. Floors may fill 90% of its rates.
func (n Node) RatedBackend(t *testing.T, bytesPerSecond, iops int) Backend {
	t.Helper()
	b := n.NewBackend(t, n.Folder(t), fmt.Sprintf("{capacity: 1Gi, bandwidth: %d, iops: %d}", bytesPerSecond, iops))
	b.Await(t, True(api.ConditionReady))
	return b
}

// NewS3Backend is NewBackend for a bucket.
func NewS3Backend(t *testing.T, bucket api.Bucket, keyID, key, spec string) Backend {
	t.Helper()
	secret := &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: SystemNamespace, GenerateName: "test-"},
		StringData: map[string]string{"AWS_ACCESS_KEY_ID": keyID, "AWS_SECRET_ACCESS_KEY": key},
	}
	Create(t, secret)
	t.Cleanup(func() { Delete(t, secret) })
	return Backend{}.create(t, spec, &api.S3{Bucket: bucket, SecretRef: api.SecretReference{Name: secret.Name}})
}

func (b Backend) create(t *testing.T, spec string, s3 *api.S3) Backend {
	t.Helper()
	b.Name = "test-" + rand.String(6)
	object := b.Object()
	object.Labels = map[string]string{backendLabel: b.Name}
	Decode(t, spec, &object.Spec)
	object.Spec.Disk, object.Spec.S3 = api.Disk{Node: string(b.Node), Path: b.Path}, s3
	Create(t, object)
	t.Cleanup(func() {
		Delete(t, object)
		AwaitGone(t, object)
	})
	return b
}

// Object is a StorageBackend with only the name filled in.
func (b Backend) Object() *api.StorageBackend {
	return &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: b.Name}}
}

// Get reads the backend.
func (b Backend) Get(t *testing.T) *api.StorageBackend {
	t.Helper()
	object, err := TryGet[api.StorageBackend]("", b.Name)
	Must(t, err)
	return object
}

// Await waits for a condition, and returns it.
func (b Backend) Await(t *testing.T, want metav1.Condition) metav1.Condition {
	t.Helper()
	return awaitCondition(t, "backend "+b.Name, func() ([]metav1.Condition, error) {
		object, err := TryGet[api.StorageBackend]("", b.Name)
		return object.Status.Conditions, err
	}, want)
}

// AwaitEmpty waits until the backend has no reservation and no file of a replica.
func (b Backend) AwaitEmpty(t *testing.T) {
	t.Helper()
	Await(t, "backend "+b.Name+" to be empty", func() error {
		if left := b.Get(t).Status.Reservations; len(left) > 0 {
			return fmt.Errorf("it has the reservations %v", left)
		}
		if left, _ := filepath.Glob(b.Node.Path(b.Path + "/*/*")); len(left) > 0 {
			return fmt.Errorf("it holds %v", left)
		}
		return nil
	})
}

// On lists the default backends of the nodes.
func On(nodes ...Node) []Backend {
	backends := make([]Backend, len(nodes))
	for i, n := range nodes {
		backends[i] = n.Backend()
	}
	return backends
}

func selector(backends []Backend) *metav1.LabelSelector {
	if len(backends) == 0 {
		return nil
	}
	in := metav1.LabelSelectorRequirement{Key: backendLabel, Operator: metav1.LabelSelectorOpIn}
	for _, b := range backends {
		in.Values = append(in.Values, b.Name)
	}
	return &metav1.LabelSelector{MatchExpressions: []metav1.LabelSelectorRequirement{in}}
}

// AwaitSettled waits for a backend's measured figures, which takes an idle machine, and returns its status.
func (b Backend) AwaitSettled(t *testing.T) (status api.StorageBackendStatus) {
	t.Helper()
	Await(t, "the figures of "+b.Name+" to settle", func() error {
		if status = b.Get(t).Status; status.Measured == nil || !status.Measured.Settled {
			return fmt.Errorf("they are %+v", status.Measured)
		}
		return nil
	})
	return status
}

// Probes counts those that the running agent of a backend's node has made.
func (b Backend) Probes(t *testing.T) (count int) {
	t.Helper()
	for _, pod := range Agent.Pods(t) {
		if pod.Spec.NodeName == string(b.Node) {
			log, err := TryKubectl("", "--namespace", SystemNamespace, "logs", pod.Name)
			Must(t, err)
			count += strings.Count(log, "probed a device")
		}
	}
	return count
}
