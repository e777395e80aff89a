package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/move"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
)

var server *apitest.Server

func TestMain(m *testing.M) { apitest.Main(m, &server) }

var must, await = apitest.Must, apitest.Await

const (
	tenant = "default"
	// never is longer than any test.
	never = time.Hour
)

// world is one test's use of the server. Tests take turns, since a controller
// acts on the whole cluster.
type world struct {
	*testing.T
	options Options
	agents  map[string]*apitest.Agent
	// quotaSettled is set once the tenant has been given its quota, or is to have none.
	quotaSettled bool
}

// liftAllowance lets the tenant book all of any backend.
func (w *world) liftAllowance() {
	w.Helper()
	if !w.quotaSettled {
		w.quotaSettled = true
		w.create("QoSQuota", "everything", "{bandwidth: 1Pi, iops: 1000000000000}")
	}
}

func newWorld(t *testing.T) *world {
	server.WipeAfter(t)
	return &world{
		T:       t,
		options: Options{Namespace: apitest.Namespace, Name: "only", ReplaceAfter: never, Moves: move.DefaultOptions(), MetricsAddress: "0", ProbeAddress: "0"},
		agents:  map[string]*apitest.Agent{},
	}
}

// start runs the reconcilers with the controller's own rights. Replicas that have
// the same name each believe that they own everything.
func (w *world) start() (stop func()) { return w.startWith(server.Controller, never) }

func (w *world) startWith(config *rest.Config, agentTimeout time.Duration) (stop func()) {
	w.Helper()
	mgr, _, err := newManager(context.Background(), config, w.options, pacing{agentTimeout, 200 * time.Millisecond, beat, 50 * time.Millisecond})
	must(w, err)
	return apitest.Background(w, mgr.Start)
}

// backends makes, for each name, a node and a backend on it with these fields in its spec.
func (w *world) backends(fields string, names ...string) {
	w.Helper()
	for _, name := range names {
		if w.agents[name] == nil {
			w.agents[name] = server.AddNode(w, name, nil)
		}
		w.create("StorageBackend", name, fmt.Sprintf("{disk: {node: %s, path: /disk}, %s}", name, fields))
	}
}

func (w *world) awaitReady(backends ...string) {
	w.Helper()
	for _, name := range backends {
		w.awaitCondition(backendNamed(name), api.ConditionReady, api.ReasonAvailable)
	}
}

// kill silences a node's agent and fails its backend, so that no timeout need pass.
// It returns a function that brings the agent back.
func (w *world) kill(node string) (revive func()) {
	w.Helper()
	w.agents[node].Stop()
	w.setUsable(node, false)
	return func() {
		w.setUsable(node, true)
		w.agents[node].Start(w)
	}
}

func (w *world) setUsable(name string, usable bool) {
	w.Helper()
	reason := map[bool]string{true: api.ReasonPathUsable, false: api.ReasonPathMissing}[usable]
	editStatus(w, backendNamed(name), func(b *api.StorageBackend) {
		meta.SetStatusCondition(&b.Status.Conditions, kube.Condition(api.ConditionUsable, usable, reason, "/disk was checked"))
	})
}

func object(t testing.TB, kind, name, spec string) *unstructured.Unstructured {
	t.Helper()
	objects, err := apitest.Decode(fmt.Sprintf("{apiVersion: %v, kind: %s, metadata: {name: %s}, spec: %s}", api.GroupVersion, kind, name, spec))
	must(t, err)
	if strings.HasPrefix(kind, "QoS") {
		objects[0].SetNamespace(tenant)
	}
	return objects[0]
}

func (w *world) create(kind, name, spec string) {
	w.Helper()
	must(w, server.Create(w.Context(), object(w, kind, name, spec)))
}

// place asks for a volume as CreateVolume would.
func (w *world) place(name, size, contract string) *api.VolumePlacement {
	w.Helper()
	w.create("VolumePlacement", name, fmt.Sprintf("{size: %s, fsType: ext4, contract: {%s}}", size, contract))
	return get(w, volumeNamed(name))
}

func mergePatch(t testing.TB, text string) client.Patch {
	t.Helper()
	data, err := yaml.YAMLToJSON([]byte(text))
	must(t, err)
	return client.RawPatch(types.MergePatchType, data)
}

func (w *world) patch(object client.Object, text string) {
	w.Helper()
	must(w, server.Patch(w.Context(), object, mergePatch(w, text)))
}

func (w *world) delete(object client.Object) {
	w.Helper()
	must(w, server.Delete(w.Context(), object))
}

func backendNamed(name string) *api.StorageBackend {
	return &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

func volumeNamed(name string) *api.VolumePlacement {
	return &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: name}}
}

func qosVolume(name string) *api.QoSVolume {
	return &api.QoSVolume{ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: name}}
}

func claimNamed(name string) *corev1.PersistentVolumeClaim {
	return &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: name}}
}

func get[T client.Object](w *world, object T) T {
	w.Helper()
	await(w, object.GetName()+" to exist", func() error { return server.Get(w.Context(), client.ObjectKeyFromObject(object), object) })
	return object
}

func editStatus[T client.Object](w *world, object T, edit func(T)) {
	w.Helper()
	await(w, "a write to "+object.GetName(), func() error {
		edit(get(w, object))
		return server.Status().Update(w.Context(), object)
	})
}

func (w *world) awaitGone(object client.Object) {
	w.Helper()
	await(w, object.GetName()+" to go", func() error {
		if err := server.Get(w.Context(), client.ObjectKeyFromObject(object), object); err != nil {
			return client.IgnoreNotFound(err)
		}
		return fmt.Errorf("it has finalizers %v", object.GetFinalizers())
	})
}

// awaitCondition waits for a condition with a reason, and with a message that has each of the words.
func (w *world) awaitCondition(object client.Object, kind, reason string, words ...string) {
	w.Helper()
	await(w, fmt.Sprintf("%s of %s to be %s %q", kind, object.GetName(), reason, words), func() error {
		var conditions []metav1.Condition
		switch object := get(w, object).(type) {
		case *api.StorageBackend:
			conditions = object.Status.Conditions
		case *api.VolumePlacement:
			conditions = object.Status.Conditions
		case *api.QoSVolume:
			conditions = object.Status.Conditions
		}
		c := meta.FindStatusCondition(conditions, kind)
		if c == nil || c.Reason != reason || slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(c.Message, word) }) {
			return fmt.Errorf("it is %v", c)
		}
		return nil
	})
}

// awaitReplicas waits until a volume's replicas are these, where a retiring one's name ends in "-".
func (w *world) awaitReplicas(name string, want ...string) {
	w.Helper()
	await(w, fmt.Sprintf("%s to have replicas %v", name, want), func() error {
		var got []string
		for _, replica := range get(w, volumeNamed(name)).Spec.Replicas {
			got = append(got, replica.Backend+map[bool]string{true: "-"}[replica.Retiring])
		}
		return same(got, want)
	})
}

func (w *world) awaitLedger(name string, want ...string) {
	w.Helper()
	await(w, fmt.Sprintf("the ledger of %s to hold %v", name, want), func() error {
		var got []string
		for _, held := range get(w, backendNamed(name)).Status.Reservations {
			got = append(got, held.Volume)
		}
		return same(got, want)
	})
}

func same(got, want []string) error {
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		return fmt.Errorf("got %v, want %v", got, want)
	}
	return nil
}
