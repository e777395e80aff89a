package workflow

import (
	"fmt"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/s3test"
)

func TestBadInputIsRefusedByName(t *testing.T) {
	r := newRig(t, "1Gi")
	must(t, r.create("HomeServer", "source", "{"+nowhere+", namespaceSelector: {}}"))
	must(t, r.create("HomeServer", "sink", "{"+nowhere+", writeNamespaceSelector: {}}"))
	must(t, r.create("HomeServer", "theirs", "{"+nowhere+", namespaceSelector: {}, writeNamespaceSelector: {matchLabels: {team: other}}}"))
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
		{"home: lab", "home: sink", "HomeServer sink has no namespaceSelector"},
		{"out.txt, home: lab", "out.txt, home: source", "HomeServer source has no writeNamespaceSelector"},
		{"out.txt, home: lab", "out.txt, home: theirs", "the writeNamespaceSelector of HomeServer theirs does not match"},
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

func TestACacheNeedsAFolderAtHome(t *testing.T) {
	r, s3 := newRig(t, "1Gi"), s3test.Start(t)
	s3.Put("lab/genomes/file", nil)
	s3.Put("lab/empty/", nil)
	must(t, server.Create(t.Context(), &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: "real"},
		StringData: map[string]string{"AWS_ACCESS_KEY_ID": s3test.AccessKeyID, "AWS_SECRET_ACCESS_KEY": s3test.SecretAccessKey},
	}))
	// The controller gets no listing of the second, and leaves the matter to the agents.
	for name, bucket := range map[string]string{"real": s3test.Bucket, "unlisted": "absent"} {
		must(t, r.create("HomeServer", name, fmt.Sprintf("{s3: {endpoint: %q, bucket: %s, prefix: lab, secretRef: {name: real}}, namespaceSelector: {}}", s3.Endpoint, bucket)))
	}
	// No keys have been handed out for the second.
	for _, name := range []string{"role", "unassumed"} {
		must(t, r.create("HomeServer", name, fmt.Sprintf("{s3: {endpoint: %q, bucket: %s, prefix: lab, webIdentity: {roleARN: %q}}, namespaceSelector: {}}", s3.Endpoint, s3test.Bucket, s3test.Role)))
	}
	must(t, bucketkeys.Publish(t.Context(), kube.Cluster{Client: server, Live: server, Namespace: apitest.Namespace},
		homes.SecretKey("role"), bucketkeys.Encode(objectstore.Keys{ID: s3test.AccessKeyID, Secret: s3test.SecretAccessKey})))
	r.start(nil)
	cases := []struct{ home, path, refusal string }{
		{"real", "genomes/", ""}, {"real", "genomes", ""}, {"real", "", ""}, {"real", "empty/", ""}, {"unlisted", "genoms/", ""},
		{"real", "genoms/", `HomeServer real has nothing in the folder "genoms/"`},
		{"role", "genomes/", ""}, {"role", "genoms/", "HomeServer role has nothing"}, {"unassumed", "genoms/", ""},
		{"real", "geno", `"geno"`},
		{"real", "genomes/file", `"genomes/file"`},
	}
	for i, c := range cases {
		must(t, r.create("Workflow", fmt.Sprint("read-", i), fmt.Sprintf(
			"{volumes: [{name: db, size: 1Mi, cache: {home: %s, path: %q}}], jobs: [{name: read, mounts: {db: /db}, template: POD}]}", c.home, c.path)))
	}
	for i, c := range cases {
		r.awaitState(fmt.Sprint("read-", i), map[bool]string{true: api.ReasonSucceeded, false: api.ReasonInvalidWorkflow}[c.refusal == ""], c.refusal)
	}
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
	r.install("ValidatingAdmissionPolicy", "ValidatingAdmissionPolicyBinding")
	config := rest.CopyConfig(server.Admin)
	config.Impersonate.UserName = "author"
	author, err := client.New(config, client.Options{Scheme: server.Scheme()})
	must(t, err)
	try := func() error { return r.createAs(author, "Workflow", "search", search(1), client.DryRunAll) }

	r.bind("author", "ClusterRole", "sluice-workflows-edit")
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
	r.bind("author", "Role", "jobs")
	await(t, "the policy to admit", try)
}
