// Package charts tests what the chart renders with no cluster, as Kustomize and Argo CD have it do.
package charts

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"

	"github.com/sluice-storage/sluice/internal/apitest"
)

const image = "--set=image.repository=localhost/sluice"

func tool(t *testing.T, name string) string {
	path, err := exec.Command("../hack/tool", name).Output()
	apitest.Must(t, err)
	return strings.TrimSpace(string(path))
}

func template(t *testing.T, flags ...string) *exec.Cmd {
	return exec.Command(tool(t, "helm"), append([]string{"template", "sluice", "sluice", "--namespace=storage"}, flags...)...)
}

// render returns the objects of Kubernetes' own kinds, which must have no unknown field.
func render(t *testing.T, command *exec.Cmd) (typed []runtime.Object) {
	t.Helper()
	command.Stderr = os.Stderr
	text, err := command.Output()
	apitest.Must(t, err)
	objects, err := apitest.Decode(string(text))
	apitest.Must(t, err)
	for _, object := range objects {
		if hook := object.GetAnnotations()["helm.sh/hook"]; hook != "" {
			t.Errorf("%s %s is a %s hook, which kubectl would run at once", object.GetKind(), object.GetName(), hook)
		}
		if known, err := scheme.Scheme.New(object.GroupVersionKind()); err == nil {
			apitest.Must(t, runtime.DefaultUnstructuredConverter.FromUnstructuredWithValidation(object.Object, known, true))
			typed = append(typed, known)
		}
	}
	if !slices.ContainsFunc(typed, func(o runtime.Object) bool { _, is := o.(*appsv1.DaemonSet); return is }) {
		t.Fatalf("there is no DaemonSet in:\n%.2000s", text)
	}
	return typed
}

func TestEachPlatformRenders(t *testing.T) {
	files, err := filepath.Glob("sluice/platforms/*.yaml")
	if err != nil || len(files) == 0 {
		t.Fatalf("there are no platforms' values (%v)", err)
	}
	plain, err := template(t, image).Output()
	apitest.Must(t, err)
	for _, file := range files {
		render(t, template(t, image, "--values", file))
		if text, _ := template(t, image, "--values", file).Output(); slices.Equal(text, plain) {
			t.Errorf("%s changes nothing", file)
		}
	}
}

func TestOnOpenShiftEachPodHasTheLeastConstraintThatAdmitsIt(t *testing.T) {
	constraints, pods := map[string]string{}, map[string]corev1.PodSpec{}
	for _, object := range render(t, template(t, image, "--values", "sluice/platforms/openshift.yaml")) {
		switch o := object.(type) {
		case *rbacv1.RoleBinding:
			if constraint, ok := strings.CutPrefix(o.RoleRef.Name, "system:openshift:scc:"); ok {
				for _, account := range o.Subjects {
					constraints[account.Name] = constraint
				}
			}
		case *appsv1.DaemonSet:
			pods[o.Name] = o.Spec.Template.Spec
		case *appsv1.Deployment:
			pods[o.Name] = o.Spec.Template.Spec
		case *corev1.PodTemplate:
			pods[o.Name] = o.Template.Spec
		}
	}
	for name, pod := range pods {
		want := "nonroot-v2"
		if pod.HostNetwork || pod.HostPID || slices.ContainsFunc(pod.Volumes, func(v corev1.Volume) bool { return v.HostPath != nil }) {
			want = "privileged"
		}
		if got := constraints[pod.ServiceAccountName]; got != want {
			t.Errorf("%s has the security context constraint %q, and needs %q", name, got, want)
		}
	}
}

func TestKustomizeRenders(t *testing.T) {
	charts, err := filepath.Abs(".")
	apitest.Must(t, err)
	dir := t.TempDir()
	apitest.Must(t, os.CopyFS(dir+"/charts/sluice", os.DirFS(charts+"/sluice")))
	apitest.Must(t, os.WriteFile(dir+"/kustomization.yaml",
		[]byte("helmCharts: [{name: sluice, releaseName: sluice, namespace: storage, valuesInline: {image: {repository: localhost/sluice}}}]"), 0o600))
	render(t, exec.Command(tool(t, "kubectl"), "kustomize", "--enable-helm", "--helm-command", tool(t, "helm"), dir))
}

func TestTheImageMustBeNamed(t *testing.T) {
	if said, err := template(t).CombinedOutput(); err == nil || !strings.Contains(string(said), "make install") {
		t.Errorf("with no image.repository: %v\n%.300s", err, said)
	}
}

func TestPodsKeepOffNodesThatCannotRunThem(t *testing.T) {
	for _, object := range render(t, template(t, image)) {
		var pod corev1.Pod
		switch workload := object.(type) {
		case *appsv1.DaemonSet:
			pod.Name, pod.Spec = workload.Name, workload.Spec.Template.Spec
		case *appsv1.Deployment:
			pod.Name, pod.Spec = workload.Name, workload.Spec.Template.Spec
		default:
			continue
		}
		for name, labels := range map[string]map[string]string{
			"linux":   {corev1.LabelOSStable: "linux"},
			"windows": {corev1.LabelOSStable: "windows"},
			"fargate": {corev1.LabelOSStable: "linux", "eks.amazonaws.com/compute-type": "fargate"},
			"virtual": {corev1.LabelOSStable: "linux", "type": "virtual-kubelet"},
		} {
			fits, err := nodeaffinity.GetRequiredNodeAffinity(&pod).Match(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Labels: labels}})
			if apitest.Must(t, err); fits != (name == "linux") {
				t.Errorf("%s on a %s node: fits is %v", pod.Name, name, fits)
			}
		}
	}
}

func TestVolumesNameTheirNodesOnlyIfSomeHaveNoAgent(t *testing.T) {
	for values, want := range map[string]bool{
		`logLevel="info"`: false, `agent.nodeSelector={"pool": "storage"}`: true, `agent.tolerations=[]`: true,
	} {
		text, err := template(t, image, "--set-json", values).Output()
		if apitest.Must(t, err); strings.Contains(string(text), "--some-nodes-only") != want {
			t.Errorf("with %s, the controller's --some-nodes-only should be %v", values, want)
		}
	}
}
