package workflow

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/ownership"
)

var server *apitest.Server

func TestMain(m *testing.M) { apitest.Main(m, &server) }

var must, await = apitest.Must, apitest.Await

var homeKeys = objectstore.Keys{ID: "HOMEKEYID", Secret: "home-secret"}

// nowhere is a bucket that nothing calls, since its Secret does not exist.
const nowhere = `s3: {endpoint: "http://127.0.0.1:1", bucket: lab, secretRef: {name: keys}}`

// rig is one test's cluster: a namespace under the strictest Pod Security, two
// nodes and the HomeServer "lab". Tests take turns.
type rig struct {
	*testing.T
	*stage
}

func newRig(t *testing.T, capacity string) *rig {
	server.WipeAfter(t)
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "team-", Labels: map[string]string{"pod-security.kubernetes.io/enforce": "restricted"}}}
	must(t, server.Create(t.Context(), namespace))
	r := &rig{t, newStage(t, namespace.Name, resource.MustParse(capacity))}
	r.install("ClusterRole")
	r.turnOn()
	for _, name := range []string{"a", "b"} {
		node := &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{"rack": name}}}
		node.Status.Allocatable = corev1.ResourceList{"cpu": resource.MustParse("2"), "memory": resource.MustParse("1Gi"), "pods": resource.MustParse("110")}
		must(t, server.Create(t.Context(), node))
		node.Spec.Taints = nil
		must(t, server.Update(t.Context(), node))
		must(t, r.create("StorageBackend", name, fmt.Sprintf("{disk: {node: %s, path: /disk}, capacity: %s}", name, capacity)))
		r.setBackend(name, metav1.ConditionTrue)
	}
	must(t, r.create("HomeServer", "lab", "{"+nowhere+", namespaceSelector: {}, writeNamespaceSelector: {}}"))
	keys := bucketkeys.Encode(homeKeys)
	must(t, server.Create(t.Context(), &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: bucketkeys.SecretName}, Data: map[string][]byte{homes.SecretKey("lab"): keys},
	}))
	apitest.Background(t, r.play)
	return r
}

// install makes the chart's objects for workflows that are of some kinds.
func (r *rig) install(kinds ...string) {
	text, err := os.ReadFile(filepath.Join(server.Root, "charts/sluice/templates/workflow-rbac.yaml"))
	must(r, err)
	objects, err := apitest.Decode(regexp.MustCompile(`\{\{.*\}\}`).ReplaceAllString(string(text), ""))
	must(r, err)
	for _, object := range objects {
		if slices.Contains(kinds, object.GetKind()) {
			must(r, server.Create(r.Context(), object))
			r.Cleanup(func() { must(r, server.Purge(object)) })
		}
	}
}

const runRole = "sluice-workflows-run"

func (r *rig) bind(user, kind, role string) {
	must(r, server.Create(r.Context(), &rbacv1.RoleBinding{
		ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: role},
		Subjects:   []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: user}}, RoleRef: rbacv1.RoleRef{Kind: kind, Name: role},
	}))
}

func (r *rig) turnOn() { r.bind("sluice-controller", "ClusterRole", runRole) }

func (r *rig) turnOff() {
	must(r, server.Delete(r.Context(), &rbacv1.RoleBinding{ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: runRole}}))
}

func (r *rig) setBackend(name string, ready metav1.ConditionStatus) {
	var b api.StorageBackend
	must(r, server.Get(r.Context(), client.ObjectKey{Name: name}, &b))
	meta.SetStatusCondition(&b.Status.Conditions, metav1.Condition{Type: api.ConditionReady, Status: ready, Reason: "Set"})
	must(r, server.Status().Update(r.Context(), &b))
}

func (r *rig) node(name string) *corev1.Node {
	var node corev1.Node
	must(r, server.Get(r.Context(), client.ObjectKey{Name: name}, &node))
	return &node
}

// pod is a template that Pod Security admits, with more fields for its spec.
func pod(more string) string {
	return `{spec: {securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}},
		containers: [{name: main, image: tools, securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}}], ` + more + `}}`
}

// search is a spec of three jobs in a row. POD stands for a template.
func search(pipelines int) string {
	return fmt.Sprintf(`{pipelines: %d,
		volumes: [{name: db, size: 20Mi, cache: {home: lab, path: genomes/}}, {name: work, size: 10Mi, scratch: {}}],
		jobs: [
			{name: align, mounts: {db: /db, work: /scratch}, template: POD},
			{name: sort, parents: [align], mounts: {work: /scratch}, template: POD},
			{name: rank, parents: [sort], mounts: {work: /scratch}, template: POD}],
		extract: [{volume: work, file: out.txt, home: lab, path: "results/$(PIPELINE).txt"}]}`, pipelines)
}

func (r *rig) create(kind, name, spec string) error { return r.createAs(server, kind, name, spec) }

func (r *rig) createAs(user client.Client, kind, name, spec string, options ...client.CreateOption) error {
	spec = strings.NewReplacer("\t", "", "\n", " ").Replace(strings.ReplaceAll(spec, "POD", pod("")))
	objects, err := apitest.Decode(fmt.Sprintf("{apiVersion: %v, kind: %s, metadata: {name: %s, namespace: %s}, spec: %s}", api.GroupVersion, kind, name, r.namespace, spec))
	must(r, err)
	return user.Create(r.Context(), objects[0], options...)
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// fault stands between a controller and the API server, for its writes to a Workflow and its objects.
type fault func(request *http.Request, send roundTripper) (*http.Response, error)

var bystanders = regexp.MustCompile("/(leases|events|selfsubjectaccessreviews)")

// start runs a replica with the controller's own rights. Each believes that it owns everything.
func (r *rig) start(f fault) (stop func()) {
	cluster := rest.CopyConfig(server.Controller)
	cluster.Wrap(func(next http.RoundTripper) http.RoundTripper {
		return roundTripper(func(request *http.Request) (*http.Response, error) {
			path := request.URL.Path
			if f == nil || request.Method == http.MethodGet || request.URL.Query().Has("dryRun") || bystanders.MatchString(path) {
				return next.RoundTrip(request)
			}
			return f(request, next.RoundTrip)
		})
	})
	mgr, err := manager.New(cluster, manager.Options{
		Scheme: server.Scheme(), Metrics: metricsserver.Options{BindAddress: "0"}, Controller: config.Controller{SkipNameValidation: new(true)},
		Cache: cache.Options{ByObject: map[client.Object]cache.ByObject{&batchv1.Job{}: Cached(), &corev1.Pod{}: Cached()}},
	})
	must(r, err)
	member := ownership.New(kubernetes.NewForConfigOrDie(cluster), apitest.Namespace, "only", time.Second)
	c := kube.Cluster{Client: mgr.GetClient(), Live: mgr.GetAPIReader(), Events: mgr.GetEventRecorder("sluice-controller"), Member: member, Namespace: apitest.Namespace}
	must(r, errors.Join(mgr.Add(member), Add(context.Background(), mgr, c, Config{Image: "sluice", AgentPort: 7471, Tick: 100 * time.Millisecond})))
	return apitest.Background(r, mgr.Start)
}

func (r *rig) workflow(name string) *api.Workflow {
	var w api.Workflow
	must(r, server.Get(r.Context(), client.ObjectKey{Namespace: r.namespace, Name: name}, &w))
	return &w
}

// awaitState returns a Workflow once its state has a reason, and a message with some text in it.
func (r *rig) awaitState(name, reason, text string) (w *api.Workflow) {
	r.Helper()
	await(r, name+" to be "+reason, func() error {
		w = r.workflow(name)
		c := meta.FindStatusCondition(w.Status.Conditions, api.ConditionComplete)
		if c != nil && c.Reason == reason && strings.Contains(c.Message, text) {
			return nil
		} else if ended(w) {
			r.Fatalf("%s has ended as %s: %s; want %s: %s", name, c.Reason, c.Message, reason, text)
		}
		return fmt.Errorf("it is at %s, with %+v", w.Status.Progress, c)
	})
	return w
}

// awaitLeft waits until so many of the Workflows' objects are left.
func (r *rig) awaitLeft(want int) {
	r.Helper()
	await(r, "objects to go", func() error {
		var left []string
		for _, list := range []client.ObjectList{&batchv1.JobList{}, &corev1.PodList{}, &api.QoSVolumeList{}, &api.CachePlacementList{}} {
			must(r, server.List(r.Context(), list, client.InNamespace(r.namespace), client.HasLabels{runLabel}))
			must(r, meta.EachListItem(list, func(item runtime.Object) error {
				left = append(left, fmt.Sprintf("%T %s", item, item.(client.Object).GetName()))
				return nil
			}))
		}
		if len(left) != want {
			return fmt.Errorf("there are %v", left)
		}
		return nil
	})
}

// awaitHeld returns the pods that a script holds, once there are so many.
func (r *rig) awaitHeld(want int) (held []corev1.Pod) {
	r.Helper()
	await(r, "pods to be held", func() error {
		var pods corev1.PodList
		must(r, server.List(r.Context(), &pods, client.InNamespace(r.namespace), client.HasLabels{heldLabel}))
		if held = pods.Items; len(held) != want {
			return fmt.Errorf("%d are", len(held))
		}
		return nil
	})
	return held
}

// expectResults checks that each pipeline of a search sent home the work of each job, once.
func (r *rig) expectResults(pipelines ...int) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range pipelines {
		if got, want := r.home[fmt.Sprintf("results/%d.txt", n)], fmt.Sprintf("[align/%[1]d sort/%[1]d rank/%[1]d]", n); got != want {
			r.Errorf("pipeline %d sent home %q, want %q", n, got, want)
		}
	}
	if len(r.home) != len(pipelines) {
		r.Errorf("home has %v", r.home)
	}
}
