//go:build cluster

package e2e

import (
	"os"
	"regexp"
	"testing"

	"k8s.io/apimachinery/pkg/util/rand"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestCSISanity(t *testing.T) {
	sanity := h.Run(t, "hack/tool", "csi-sanity")
	controller := h.Controller.Pods(t)[0]
	node := h.Node(controller.Spec.NodeName)
	// The controller's socket has too long a path to dial.
	short := node.Folder(t) + "/csi"
	node.Exec(t, "ln", "-s", "/var/lib/kubelet/pods/"+string(controller.UID)+"/volumes/kubernetes.io~empty-dir/csi", short)

	parameters := node.Folder(t) + "/parameters.yaml"
	h.Must(t, os.WriteFile(node.Path(parameters), []byte(`{iops.limit: "50000"}`), 0o644))

	// It stages volumes with no pod, which only a node that has a replica may do.
	everywhere := node.Folder(t) + "/everywhere.yaml"
	h.Must(t, os.WriteFile(node.Path(everywhere), []byte(`{replicas.min: "3"}`), 0o644))

	run := func(t *testing.T, access string, filter string) {
		dir := "/var/lib/kubelet/sanity-" + rand.String(5)
		out := node.Exec(t, sanity, "--ginkgo.no-color", filter,
			"--csi.endpoint=/var/lib/kubelet/plugins/csi.sluice.dev/csi.sock",
			"--csi.controllerendpoint="+short+"/csi.sock",
			"--csi.mountdir="+dir+"-mount",
			"--csi.stagingdir="+dir+"-staging",
			"--csi.testvolumesize=67108864",
			"--csi.testvolumeexpandsize=134217728",
			"--csi.testvolumeparameters="+everywhere,
			"--csi.testvolumemutableparameters="+parameters,
			"--csi.testvolumeaccesstype="+access)
		summary := regexp.MustCompile(`\b([5-9]|[1-9]\d+) Passed \| 0 Failed.*`).FindString(out)
		if summary == "" {
			t.Fatalf("too few checks ran:\n%s", out)
		}
		t.Log(summary)
	}
	for _, access := range []string{"mount", "block"} {
		// These count all of the driver's snapshots, so nothing runs beside them.
		t.Run(access+" lists", func(t *testing.T) { run(t, access, "--ginkgo.focus=ListSnapshots") })
		for part, filter := range map[string]string{
			"node": "--ginkgo.focus=Node Service", "volumes": "--ginkgo.focus=Controller Service \\[Controller",
			"rest": "--ginkgo.skip=ListSnapshots|Node Service|Controller Service \\[Controller",
		} {
			t.Run(access+" "+part, func(t *testing.T) {
				t.Parallel()
				run(t, access, filter)
			})
		}
	}
}
