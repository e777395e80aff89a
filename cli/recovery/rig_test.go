package recovery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/orphan"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
)

var server *apitest.Server

func TestMain(m *testing.M) { apitest.Main(m, &server) }

var must = apitest.Must

// rig is a cluster with the nodes a and b, whose agents have scanned. The test plays the agents and the controller.
type rig struct {
	*testing.T
	cluster *remote.Cluster
	// writes is how many more the command may make.
	writes int
}

var errCut = errors.New("the command was cut short")

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func newRig(t *testing.T, backends ...string) *rig {
	server.WipeAfter(t)
	r, config := &rig{T: t, writes: 1000}, rest.CopyConfig(server.Admin)
	config.Wrap(func(next http.RoundTripper) http.RoundTripper {
		return roundTripper(func(request *http.Request) (*http.Response, error) {
			if request.Method != http.MethodGet {
				if r.writes--; r.writes < 0 {
					return nil, errCut
				}
			}
			return next.RoundTrip(request)
		})
	})
	var err error
	r.cluster, err = remote.Connect(config)
	must(t, err)
	for _, node := range []string{"a", "b"} {
		r.create(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: node}}, &coordinationv1.Lease{
			ObjectMeta: metav1.ObjectMeta{
				Namespace: apitest.Namespace, Name: api.AgentLeaseName(node),
				Labels: map[string]string{"app.kubernetes.io/component": "agent"}, Annotations: map[string]string{api.ScannedAnnotation: node},
			},
			Spec: coordinationv1.LeaseSpec{HolderIdentity: &node},
		})
	}
	for _, name := range backends {
		r.create(&api.StorageBackend{
			ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{api.DefaultBackendLabel: "true"}},
			Spec:       api.StorageBackendSpec{Disk: api.Disk{Node: name, Path: "/disk"}},
		})
	}
	r.openBackends()
	return r
}

func (r *rig) create(objects ...client.Object) {
	r.Helper()
	for _, object := range objects {
		must(r, server.Create(r.Context(), object))
	}
}

func (r *rig) openBackends() {
	var backends api.StorageBackendList
	must(r, server.List(r.Context(), &backends))
	for _, b := range backends.Items {
		if b.Status.ID == "" {
			b.Status.ID = "disk-" + b.Name
			b.Status.Conditions = []metav1.Condition{{Type: api.ConditionReady, Status: metav1.ConditionTrue, Reason: api.ReasonAvailable, LastTransitionTime: metav1.Now()}}
			must(r, server.Status().Update(r.Context(), &b))
		}
	}
}

// described gives an image the stored description, so many hours later and with changes.
func (i image) described(t *testing.T, hours int, changes ...func(*api.Description)) image {
	text, err := os.ReadFile("testdata/description-v1.json")
	must(t, err)
	var stored images.Description
	must(t, json.Unmarshal(text, &stored))
	i.Status.Description, i.Status.Described = orphan.Decode(&stored), new(metav1.NewMicroTime(stored.Written.Add(time.Duration(hours)*time.Hour)))
	for _, change := range changes {
		change(i.Status.Description)
	}
	return i
}

// of makes it another volume's.
func (i image) of(volume string) image {
	i.Name, i.Status.Volume = volume+"-"+i.Status.Backend, volume
	if d := i.Status.Description; d != nil {
		d.Volume, d.Spec.Recovery.Volume.Name = volume, volume
	}
	return i
}

func (r *rig) find(images ...image) {
	r.Helper()
	for _, i := range images {
		r.create(i.OrphanedImage)
	}
}

// findSound reports a volume whose two members are both there.
func (r *rig) findSound(volume string, hours int, changes ...func(*api.Description)) {
	for _, backend := range []string{"a", "b"} {
		r.find(on(backend, 1).remembering("a b", "1x.1").described(r.T, hours, changes...).of(volume))
	}
}

// try goes once through each of the command's steps.
func (r *rig) try(options Options, volumes ...string) (Report, error) {
	return Recover(r.Context(), r.cluster, Request{Volumes: volumes, Options: options, Timeout: time.Nanosecond})
}

func (r *rig) recover(options Options, volumes ...string) Report {
	r.Helper()
	report, err := r.try(options, volumes...)
	must(r, err)
	return report
}

func (r *rig) list() Report {
	r.Helper()
	before := r.writes
	report, err := List(r.Context(), r.cluster)
	if must(r, err); r.writes != before {
		r.Fatal("the list has changed the cluster")
	}
	return report
}

func (r *rig) want(report Report, volume string, state State, parts ...string) {
	r.Helper()
	for _, v := range report.Volumes {
		if v.Volume == volume && v.State == state && len(filter(parts, func(part string) bool { return !strings.Contains(v.Message, part) })) == 0 {
			return
		}
	}
	r.Fatalf("%s should be %s, with %q:\n%s", volume, state, parts, report.Text())
}

func found[T any, P interface {
	*T
	client.Object
}](r *rig, name string) P {
	r.Helper()
	key := client.ObjectKey{Name: name}
	if namespace, name, has := strings.Cut(name, "/"); has {
		key = client.ObjectKey{Namespace: namespace, Name: name}
	}
	object, err := kube.Find[T, P](context.Background(), server, key)
	must(r, err)
	return object
}

// objects sums up what the cluster has of a volume.
func (r *rig) objects(volume string) string {
	var parts []string
	if p := found[api.VolumePlacement](r, volume); p != nil {
		parts = append(parts, fmt.Sprintf("%s %v", p.Status.Contents, p.Status.InSync))
	}
	if pv := found[corev1.PersistentVolume](r, volume); pv != nil {
		ref := pv.Spec.ClaimRef
		parts = append(parts, strings.TrimSpace(fmt.Sprintf("%s for %s/%s %s", pv.Spec.PersistentVolumeReclaimPolicy, ref.Namespace, ref.Name, ref.UID)))
	}
	var claims corev1.PersistentVolumeClaimList
	must(r, server.List(r.Context(), &claims))
	for _, claim := range claims.Items {
		if claim.Spec.VolumeName == volume {
			parts = append(parts, fmt.Sprintf("claim %s from a %s", claim.Name, api.OriginOf(&claim)))
		}
	}
	return strings.Join(parts, "; ")
}

func (r *rig) wantObjects(volume, want string) {
	r.Helper()
	if got := r.objects(volume); got != want {
		r.Fatalf("%s has %q, want %q", volume, got, want)
	}
}
