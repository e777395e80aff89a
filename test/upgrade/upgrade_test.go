//go:build cluster

package upgrade

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// build is a source tree, and how the name of its image begins.
type build struct{ dir, image string }

func TestUpgradeUnderLoad(t *testing.T) {
	checkout, err := filepath.Abs("../..")
	h.Must(t, err)
	const slow = h.Node3
	registry := startRegistry(t, slow)
	earlier, current := build{h.Run(t, "hack/earlier"), "localhost/sluice:earlier"}, build{checkout, registry.repository()}

	// The cluster's own values fit the machine's disk.
	own, err := h.TryHelm("get", "values", "sluice", "--output=yaml")
	values := filepath.Join(t.TempDir(), "values.yaml")
	h.Must(t, errors.Join(err, os.WriteFile(values, []byte(own), 0o600)))

	uninstall(t)
	earlier.install(t)
	h.AwaitHealthy(t)
	h.Must(t, h.LabelBackends())
	earlier.checkCRDs(t)

	ns := h.NewNamespace(t)
	idle := ns.Volume("idle", "{size: 32Mi, replicas: {min: 3}}", everywhere)
	sum := writeEverywhere(t, idle, h.Node1)
	running := startLoads(t, ns)

	// One node's pull holds the rollout halfway. Left alone, it would pass before two builds that cannot talk were found out.
	kubectl(t, "cordon", string(slow))
	t.Cleanup(func() { kubectl(t, "uncordon", string(slow)) })
	installed := registry.install("--values", values)
	// Building and pushing the image take as long as the machine needs, so the waits below begin after them.
	for len(installed) == 0 {
		images, err := h.TryKubectl("", "--namespace", h.SystemNamespace, "get", "daemonsets", "--output=jsonpath={..image}")
		if h.Must(t, err); strings.Contains(images, registry.repository()) {
			break
		}
		time.Sleep(time.Second)
	}
	old, upgraded := []h.Node{slow}, []h.Node{h.Node1, h.Node2}
	for _, c := range []h.Component{h.Agent, h.Keeper} {
		h.Await(t, "the "+string(c)+"s of the nodes that have the image", func() error {
			select {
			case err := <-installed:
				t.Fatalf("the upgrade ended while a node lacked the image: %v", err)
			default:
			}
			return errors.Join(current.runsOn(t, c, upgraded), earlier.runsOn(t, c, old))
		})
	}
	kubectl(t, "rollout", "status", "--timeout=3m", "deployment/sluice-controller")
	kubectl(t, "uncordon", string(slow))
	current.checkCRDs(t)
	running.awaitReplicated()
	// The new controller makes a volume, which an old agent formats and a new one reads.
	between := ns.Volume("between", "{size: 32Mi, replicas: {min: 3}}", everywhere)
	betweenSum := writeEverywhere(t, between, old[0])
	readBack(between, upgraded[0], betweenSum)

	registry.release()
	h.Must(t, <-installed)
	h.Must(t, errors.Join(current.runsOn(t, h.Agent, h.Nodes), current.runsOn(t, h.Keeper, h.Nodes)))
	h.AwaitHealthy(t)
	running.awaitReplicated()
	awaitMemory(t, idle)
	for _, l := range running {
		awaitMemory(t, l.Pod.Volume)
	}
	readBack(idle, h.Node2, sum)

	if *soak {
		awaitSharedRefused(t)
	}
	checkKeepers(t)
	running.finish()
	if !*soak {
		return
	}
	checkProtection(t, idle, running[0].Pod.Volume)

	// The earlier build made each claim a dependent of its QoSVolume.
	kubectl(t, "delete", "crd", string(crds.QoSVolumes), "--cascade=foreground", "--timeout=2m")
	h.Await(t, "the QoSVolume to be back", func() error {
		_, err := h.TryKubectl("", "--namespace", ns.Name, "get", "qosvolume", between.Name)
		return err
	})
	readBack(between, h.Node1, betweenSum)
}

// checkProtection restores etcd from under volumes that the earlier build made: one that was idle
// through the upgrade, and one that was mounted. One replica of each misses a write.
func checkProtection(t *testing.T, volumes ...*h.Volume) {
	t.Helper()
	backup := h.BackUpEtcd(t)
	h.Node3.Stop(t)
	var sums []string
	for _, volume := range volumes {
		pod := volume.Pod("writer", h.Node1)
		sums = append(sums, pod.Fill(1))
		pod.Delete()
	}
	backup.RestoreAndRestart(t, h.Nodes...)
	for i, volume := range volumes {
		readBack(volume, h.Node3, sums[i])
	}
}

// awaitMemory waits until each replica is described, is in format version 2, and holds the IDs of the whole in-sync set.
func awaitMemory(t *testing.T, volume *h.Volume) {
	t.Helper()
	var ids []string
	for _, member := range volume.Placement().Status.InSync {
		ids = append(ids, member.ID)
	}
	for _, b := range everywhere {
		h.Await(t, "the replica of "+volume.Name+" on "+b.Name+" to remember its set", func() error {
			if _, err := os.Stat(b.Node.Path(volume.ReplicaDir(b) + "/description.json")); err != nil {
				return err
			}
			meta, err := os.ReadFile(b.Node.Path(volume.ReplicaDir(b) + "/meta"))
			if err == nil && (meta[8] != 3 || h.Contains(string(meta), ids...) != nil) {
				return fmt.Errorf("it has format version %d, and does not name %v", meta[8], ids)
			}
			return err
		})
	}
}

// install puts a build of hack/earlier on every node, and installs its chart.
func (b build) install(t *testing.T) {
	t.Helper()
	archive := filepath.Join(t.TempDir(), "image.tar")
	h.Run(t, "sh", "-c", `hack/image sluice "$1" "$2" >"$3"`, "sh", b.image, runtime.GOARCH+"="+b.dir+"/bin/sluice", archive)
	for _, node := range h.Nodes {
		h.Run(t, "sh", "-c", `hack/node "$1" exec ctr --namespace k8s.io images import --local - <"$2"`, "sh", string(node), archive)
	}
	// That chart has no quota for its critical pods, which this cluster asks for.
	quota := &corev1.ResourceQuota{}
	h.Decode(t, `{metadata: {namespace: `+h.SystemNamespace+`, name: earlier}, spec: {hard: {pods: "100"}, scopeSelector: {matchExpressions: [`+
		`{scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}]}}}`, quota)
	h.Must(t, h.Client.Create(t.Context(), quota))
	t.Cleanup(func() { h.Delete(t, quota) })
	_, err := h.TryHelm("install", "sluice", b.dir+"/charts/sluice", "--values", b.dir+"/hack/local/values.yaml", "--set", "image.tag=earlier")
	h.Must(t, err)
}

// runsOn checks on which nodes a pod of the component is ready, with this build.
func (b build) runsOn(t *testing.T, c h.Component, want []h.Node) error {
	t.Helper()
	var got []h.Node
	for _, pod := range c.Pods(t) {
		if strings.HasPrefix(pod.Spec.Containers[0].Image, b.image) && kube.PodHas(&pod, corev1.PodReady, corev1.ConditionTrue) {
			got = append(got, h.Node(pod.Spec.NodeName))
		}
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		return fmt.Errorf("the %s runs %s on %v, want %v", c, b.image, got, want)
	}
	return nil
}

// checkCRDs compares the cluster's schemas with the build's.
func (b build) checkCRDs(t *testing.T) {
	t.Helper()
	files, err := filepath.Glob(b.dir + "/config/crd/*.yaml")
	if err != nil || len(files) == 0 {
		t.Fatalf("%s has no CRDs (%v)", b.dir, err)
	}
	for _, file := range files {
		var want, got apiextensionsv1.CustomResourceDefinition
		text, err := os.ReadFile(file)
		h.Must(t, err)
		h.Decode(t, string(text), &want)
		served, err := h.TryKubectl("", "get", "crd", want.Name, "--output=yaml")
		h.Must(t, err)
		h.Decode(t, served, &got)
		if diff := cmp.Diff(want.Spec.Versions, got.Spec.Versions); diff != "" {
			t.Errorf("CRD %s is not that of %s (-want +got):\n%s", want.Name, b.image, diff)
		}
	}
}

func uninstall(t *testing.T) {
	t.Helper()
	var placements api.VolumePlacementList
	h.List(t, &placements)
	if len(placements.Items) > 0 {
		t.Fatalf("this test installs Sluice anew, but there are %d volumes, such as %s. Delete them", len(placements.Items), placements.Items[0].Name)
	}
	_, err := h.TryHelm("uninstall", "sluice")
	h.Must(t, err)
	for _, c := range []h.Component{h.Controller, h.Agent, h.Keeper} {
		for _, pod := range c.Pods(t) {
			h.AwaitGone(t, &pod)
		}
	}
}

// checkKeepers kills each agent, which shows whether the node's new keeper has the devices.
func checkKeepers(t *testing.T) {
	t.Helper()
	for _, node := range h.Nodes {
		h.Await(t, "the keeper on "+string(node)+" to hold the node's device", func() error {
			files, _ := node.TryExec("", "ls", "-l", "/proc/"+node.PID(t, h.Keeper)+"/fd")
			// The path loses its "/dev" with the container that opened it.
			return h.Contains(files, "/fuse")
		})
		node.Kill(t, h.Agent)
	}
}

func readBack(volume *h.Volume, node h.Node, sum string) {
	pod := volume.Pod("reader", node)
	pod.Expect(1, sum)
	pod.Delete()
	volume.AwaitDetached()
}
