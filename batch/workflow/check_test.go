package workflow

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

func TestBadInputIsRefusedByName(t *testing.T) {
	r := newRig(t, "1Gi")
	must(t, r.create("HomeServer", "closed", "{s3: {bucket: lab, secretRef: {name: keys}}}"))
	r.start(nil)
	cases := []struct{ old, bad, named string }{
		{"name: align,", "name: align, parents: [rank],", "align"},
		{"parents: [sort]", "parents: [nobody]", "nobody"},
		{"name: rank", "name: align", "align"},
		{"db: /db", "nothing: /db", "nothing"},
		{"genomes/", "genomes/../../other", "genomes/../../other"},
		{"genomes/", "genomes//x", "genomes//x"},
		{"out.txt", "../out.txt", "../out.txt"},
		{"results/", "../results/", "../results/"},
		{"$(PIPELINE)", "same", "results/same.txt"},
		{"volume: work", "volume: db", "db"},
		{"10Mi", "2Gi", "align"},
		{"10Mi", "-1", "size of volume work"},
		{"10Mi", "999999Ei", "size of volume work"},
		{"20Mi", "3Gi", "cache volume db can never fit"},
		{"home: lab", "home: absent", "no HomeServer named absent"},
		{"out.txt, home: lab", "out.txt, home: closed", "HomeServer closed has no namespaceSelector"},
		{"POD", "{spec: {containers: 5}}", "template of job align"},
		{"POD", pod("nodeSelectr: {}"), "spec.nodeSelectr"},
		{"POD", pod("nodeName: a"), "nodeName"},
		{"POD", pod("restartPolicy: Always"), "restartPolicy"},
		{"POD", "{}", "spec.containers: Required"},
		{"POD", pod("volumes: [{name: work, emptyDir: {}}]"), `Duplicate value: "work"`},
		{"POD", pod("volumes: [{name: host, hostPath: {path: /srv}}]"), "violates PodSecurity"},
		{"POD", pod("nodeSelector: {rack: z}"), "job align can never fit"},
		{"POD", pod("initContainers: [{name: first, image: tools, resources: {limits: {cpu: 3}}, securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}}]"), "has 2 of cpu, and the job asks for 3"},
	}
	for i, c := range cases {
		must(t, r.create("Workflow", fmt.Sprint("bad-", i), strings.Replace(search(2), c.old, c.bad, 1)))
	}
	for i, c := range cases {
		r.awaitState(fmt.Sprint("bad-", i), api.ReasonInvalidWorkflow, c.named)
	}
	r.awaitLeft(0)
	r.expectRuns(0, nil)
}

func TestTheSchema(t *testing.T) {
	r := newRig(t, "1Gi")
	for spec, named := range map[string]string{
		search(33334): "33334 pipelines of 3 jobs are more than the 100000",
		search(-1):    "spec.pipelines",
		strings.Replace(search(1), ", scratch: {}", "", 1): "volume work needs either cache or scratch",
	} {
		if err := r.create("Workflow", "bad", spec); !apierrors.IsInvalid(err) || !strings.Contains(err.Error(), named) {
			t.Errorf("got %v, want %s", err, named)
		}
	}
	must(t, r.create("Workflow", "search", search(1)))
	for _, edit := range []string{
		`{"op": "replace", "path": "/spec/pipelines", "value": 2}`,
		`{"op": "replace", "path": "/spec/jobs/0/template/spec/containers/0/image", "value": "other"}`,
		`{"op": "add", "path": "/spec/jobs/0/template/metadata", "value": {}}`,
		`{"op": "move", "from": "/spec/jobs/0", "path": "/spec/jobs/-"}`,
		`{"op": "move", "from": "/spec/volumes/0", "path": "/spec/volumes/-"}`,
	} {
		if err := server.Patch(t.Context(), r.workflow("search"), client.RawPatch(types.JSONPatchType, []byte("["+edit+"]"))); !apierrors.IsInvalid(err) {
			t.Errorf("%s gave %v", edit, err)
		}
	}
}

func TestAnAuthorMustBeAllowedToCreateJobs(t *testing.T) {
	r := newRig(t, "1Gi")
	text, err := os.ReadFile(filepath.Join(server.Root, "charts/sluice/templates/workflow-rbac.yaml"))
	must(t, err)
	objects, err := apitest.Decode(regexp.MustCompile(`\{\{.*\}\}`).ReplaceAllString(string(text), ""))
	must(t, err)
	for _, object := range objects {
		must(t, server.Create(t.Context(), object))
		t.Cleanup(func() { must(t, server.Purge(object)) })
	}
	grant := func(kind, role string) {
		must(t, server.Create(t.Context(), &rbacv1.RoleBinding{
			ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: role},
			Subjects:   []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: "author"}}, RoleRef: rbacv1.RoleRef{Kind: kind, Name: role},
		}))
	}
	config := rest.CopyConfig(server.Admin)
	config.Impersonate.UserName = "author"
	author, err := client.New(config, client.Options{Scheme: server.Scheme()})
	must(t, err)
	try := func() error { return r.createAs(author, "Workflow", "search", search(1), client.DryRunAll) }

	grant("ClusterRole", "sluice-workflows-edit")
	await(t, "the policy to refuse", func() error {
		if err := try(); err == nil || !strings.Contains(err.Error(), "must be allowed to create Jobs") {
			return fmt.Errorf("got %v", err)
		}
		return nil
	})
	must(t, server.Create(t.Context(), &rbacv1.Role{
		ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: "jobs"},
		Rules:      []rbacv1.PolicyRule{{APIGroups: []string{"batch"}, Resources: []string{"jobs"}, Verbs: []string{"create"}}},
	}))
	grant("Role", "jobs")
	await(t, "the policy to admit", try)
}
