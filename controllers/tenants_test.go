package controllers

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

// rival is in every name that the other tenant has.
const rival = "rival"

// asEditor has the role edit in the tenant's namespace, which is default. The API server has
// no controller to aggregate that role, so its parts are bound one by one.
func (w *world) asEditor() client.Client {
	create := func(object client.Object) {
		must(w, server.Create(w.Context(), object))
		w.Cleanup(func() { must(w, server.Purge(object)) })
	}
	bind := func(user, role string) {
		create(&rbacv1.RoleBinding{
			ObjectMeta: metav1.ObjectMeta{Namespace: tenant, GenerateName: "edit-"},
			Subjects:   []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: user}}, RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: role},
		})
	}
	for _, file := range []string{"tenant-rbac.yaml", "workflow-rbac.yaml"} {
		text, err := os.ReadFile(filepath.Join(server.Root, "charts/sluice/templates", file))
		must(w, err)
		objects, err := apitest.Decode(regexp.MustCompile(`\{\{.*\}\}`).ReplaceAllString(string(text), ""))
		must(w, err)
		for _, object := range objects {
			create(object)
		}
	}
	bind("sluice-controller", "sluice-workflows-run")
	var roles rbacv1.ClusterRoleList
	must(w, server.List(w.Context(), &roles))
	for _, role := range roles.Items {
		if role.Labels["rbac.authorization.k8s.io/aggregate-to-edit"]+role.Labels["rbac.authorization.k8s.io/aggregate-to-view"] != "" {
			bind("editor", role.Name)
		}
	}
	config := rest.CopyConfig(server.Admin)
	config.Impersonate.UserName, config.WarningHandler = "editor", rest.NoWarnings{}
	editor, err := client.New(config, client.Options{Scheme: server.Scheme()})
	must(w, err)
	await(w, "the role to hold", func() error { return editor.List(w.Context(), &api.WorkflowList{}, client.InNamespace(tenant)) })
	return editor
}

// readable is every object of any kind that a user may list, in a namespace or outside all, as JSON.
func (w *world) readable(user client.Reader, namespace string) (objects []string) {
	groups, err := discovery.NewDiscoveryClientForConfigOrDie(server.Admin).ServerPreferredResources()
	must(w, err)
	for _, group := range groups {
		for _, kind := range group.APIResources {
			if !slices.Contains(kind.Verbs, "list") {
				continue
			}
			list := &unstructured.UnstructuredList{}
			list.SetAPIVersion(group.GroupVersion)
			list.SetKind(kind.Kind + "List")
			if err := user.List(w.Context(), list, client.InNamespace(namespace)); !apierrors.IsForbidden(err) {
				must(w, err)
			}
			for _, item := range list.Items {
				objects = append(objects, asJSON(w, item.Object))
			}
		}
	}
	return objects
}

// rivalVolume asks for a bound volume in the other tenant's namespace.
func (w *world) rivalVolume(name, contract string) *api.VolumePlacement {
	w.namespace(rival + "-team")
	c := claimNamed(rival + "-" + name)
	c.Namespace, c.Spec.AccessModes, c.Spec.Resources.Requests = rival+"-team", []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}, oneGi
	must(w, server.Create(w.Context(), c))
	p := volumeNamed("pvc-" + c.Name)
	w.create("VolumePlacement", p.Name, fmt.Sprintf("{size: 1Gi, fsType: ext4, claim: {namespace: %s, name: %s, uid: %q}, contract: {%s}}", c.Namespace, c.Name, c.UID, contract))
	w.bind(c, p, p.Name)
	return p
}

func TestAnEditorCannotKeepAnotherTenantFromAFloor(t *testing.T) {
	w := confinedWorld(t)
	editor := w.asEditor()
	ask := func(name, contract, reason string) {
		t.Helper()
		must(t, editor.Create(t.Context(), object(t, "QoSVolume", name, "{size: 1Gi, "+contract+"}")))
		w.provision(claimNamed(name), contract)
		w.awaitCondition(qosVolume(name), api.ConditionAdmitted, reason)
	}
	ask("all", "bandwidth: {reserved: 90Mi}", api.ReasonQuotaExceeded)
	ask("half", "bandwidth: {reserved: 45Mi}", api.ReasonReserved)
	ask("rest", "replicas: {min: 1}, iops: {reserved: 1}", api.ReasonQuotaExceeded)
	ask("soft", "admission: Soft, bandwidth: {reserved: 1Ti}", api.ReasonQuotaExceeded)
	reader := w.share("shared", "bandwidth: {reserved: 45Mi}")
	w.awaitCondition(reader, api.ConditionReplicated, api.ReasonInSync)
	w.ask(reader, api.AccessRead, "a")
	w.awaitGrants("shared", "a:"+api.ReasonInsufficientBandwidth)
	if err := editor.Create(t.Context(), object(t, "QoSQuota", "mine", "{bandwidth: 1Ti}")); !apierrors.IsForbidden(err) {
		t.Errorf("making its own quota gave %v", err)
	}

	w.awaitCondition(w.rivalVolume("db", "bandwidth: {reserved: 45Mi}"), api.ConditionAdmitted, api.ReasonReserved)
}

func TestAnEditorsFlushesCannotKeepAnotherTenantFromAFloor(t *testing.T) {
	w := confinedWorld(t)
	w.measure("disk-a", time.Millisecond, "a")
	w.measure("disk-b", time.Millisecond, "b")
	_, db := w.bound("db", "iops: {reserved: 100}")
	for _, name := range []string{"a", "b"} {
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) {
			b.Status.Flushes = []api.VolumeFlushes{{Volume: db.Name, PerSecond: 1000}}
		})
	}
	w.awaitFreeIOPS("a", 450)
	w.awaitFreeIOPS("b", 450)
	w.awaitCondition(w.provision(w.plainClaim("more"), "iops: {reserved: 10}"), api.ConditionAdmitted, api.ReasonInsufficientIOPS)
	w.awaitCondition(w.rivalVolume("db", "iops: {reserved: 450}"), api.ConditionAdmitted, api.ReasonReserved)
}

func TestFlushesUnderAQuotaCountInFull(t *testing.T) {
	w := confinedWorld(t)
	w.measure("disk", time.Millisecond, "a")
	_, db := w.bound("db", "iops: {reserved: 100}")
	editStatus(w, backendNamed("a"), func(b *api.StorageBackend) {
		b.Status.Flushes = []api.VolumeFlushes{{Volume: db.Name, PerSecond: 600}}
	})
	w.awaitFreeIOPS("a", 450)
	w.create("QoSQuota", "floors", "{iops: 500}")
	w.awaitFreeIOPS("a", 200)
	w.awaitCondition(w.rivalVolume("db", "iops: {reserved: 450}"), api.ConditionAdmitted, api.ReasonInsufficientIOPS)
}

func TestAnEditorLearnsNoOtherTenantsNames(t *testing.T) {
	w := confinedWorld(t)
	editor := w.asEditor()
	w.addGuardTemplate()
	theirs := w.rivalVolume("db", "bandwidth: {reserved: 45Mi}")
	w.awaitCondition(theirs, api.ConditionReplicated, api.ReasonInSync)
	w.copyOf(theirs.Name, "snapshot-"+rival, "1Gi", "snapshot: {namespace: rival-team, name: rival-nightly}")
	w.create("HomeServer", "lab", "{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: rival-team}}, "+homeWithoutKeys+"}")
	w.create("HomeServer", "broken", "{namespaceSelector: {matchExpressions: [{key: team, operator: Exists, values: [rival-team]}]}, "+homeWithoutKeys+"}")
	w.create("CachePlacement", "rival-flow-db", "{namespace: rival-team, home: lab, path: rival-data/, size: 1Gi}")
	w.awaitCacheAdmitted("rival-flow-db", api.ReasonReserved, "")

	// The editor is refused for want of what the other has, and reaches for its objects.
	mine, p := w.bound("db", "bandwidth: {reserved: 10Mi}")
	w.hold(p, "a")
	w.patch(mine, "{spec: {bandwidth: {reserved: 80Mi}}}")
	w.awaitCondition(mine, api.ConditionContractApplied, api.ReasonInsufficientBandwidth)
	w.patch(p, "{spec: {requestedSize: 9Gi}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonInsufficientCapacity)
	for _, home := range []string{"lab", "broken"} {
		flow := object(t, "Workflow", home, "{volumes: [{name: db, size: 1Mi, cache: {home: "+home+"}}], jobs: [{name: j, mounts: {db: /db}, template: {spec: {containers: [{name: c, image: i}]}}}]}")
		flow.SetNamespace(tenant)
		must(t, editor.Create(t.Context(), flow))
		await(t, "the Workflow to be refused", func() error {
			if text := asJSON(t, get(w, flow).Object["status"]); !strings.Contains(text, "HomeServer "+home) {
				return fmt.Errorf("its status is %s", text)
			}
			return nil
		})
	}

	// Their backends are crowded, drained and deleted, which the administrator is told of by name.
	w.report("a", uses(theirs.Name, 80), uses(p.Name, 10))
	w.awaitGuards("a", "a", "b", "b")
	w.cordon("b", true)
	w.drainNode("a")
	w.awaitEventOf(nodeNamed("a"), "DrainHeld")
	w.drain("a", true)
	w.awaitEventOf(backendNamed("a"), api.ReasonDrainBlocked)
	w.delete(backendNamed("b"))
	w.awaitEventOf(backendNamed("b"), api.ReasonHoldsReplicas, rival)
	w.kill("b")
	w.awaitEventOf(mine, api.ReasonDegraded)

	seen := w.readable(editor, tenant)
	for _, text := range seen {
		if strings.Contains(text, rival) {
			t.Errorf("the editor can read %s", text)
		}
	}
	for _, kind := range []string{"Event", "QoSVolume", "Workflow", "PersistentVolumeClaim"} {
		if !slices.ContainsFunc(seen, func(text string) bool { return strings.Contains(text, `"kind":"`+kind+`"`) }) {
			t.Errorf("no %s was looked at", kind)
		}
	}
	for _, namespace := range []string{"", metav1.NamespaceSystem, apitest.Namespace} {
		if outside := w.readable(editor, namespace); slices.ContainsFunc(outside, func(text string) bool { return strings.Contains(text, rival) }) {
			t.Errorf("in the namespace %q the editor can read %s", namespace, outside)
		}
	}
}
