package controllers

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/metrics"
	"github.com/sluice-storage/sluice/internal/kube"
)

// awaitColumns waits until kubectl would show these cells, each as NAME=VALUE, for a QoSVolume.
func (w *world) awaitColumns(name string, want ...string) {
	w.Helper()
	clientset, err := kubernetes.NewForConfig(server.Admin)
	must(w, err)
	await(w, fmt.Sprint("the columns ", want), func() error {
		text, err := clientset.RESTClient().Get().AbsPath("apis", api.GroupVersion.String(), "namespaces", tenant, "qosvolumes", name).
			SetHeader("Accept", "application/json;as=Table;v=v1;g=meta.k8s.io").DoRaw(w.Context())
		must(w, err)
		var table metav1.Table
		must(w, json.Unmarshal(text, &table))
		var got []string
		for i, column := range table.ColumnDefinitions {
			if column.Priority == 0 {
				got = append(got, fmt.Sprint(column.Name, "=", table.Rows[0].Cells[i]))
			}
		}
		if slices.ContainsFunc(want, func(cell string) bool { return !slices.Contains(got, cell) }) {
			return fmt.Errorf("they are %v", got)
		}
		return nil
	})
}

func TestColumnsShowTheContractInForce(t *testing.T) {
	w := claimWorld(t)
	v, _ := w.bound("db", "bandwidth: {reserved: 10Mi}, iops: {reserved: 100}")
	w.patch(v, "{spec: {size: 9Ti, bandwidth: {reserved: 5Gi}, iops: {reserved: 200}}}")
	w.awaitColumns("db", "Size=1Gi", "Floor=10Mi", "IOPS-Floor=100", "Applied=False")
	w.patch(v, "{spec: {size: 1Gi, bandwidth: {reserved: 20Mi}}}")
	w.awaitColumns("db", "Floor=20Mi", "IOPS-Floor=200", "Applied=True")

	// This is what the resizer leaves of a class that has been refused.
	c := claimNamed("db")
	w.patch(c, "{spec: {volumeAttributesClassName: fast}}")
	editStatus(w, c, func(c *corev1.PersistentVolumeClaim) {
		c.Status.ModifyVolumeStatus = &corev1.ModifyVolumeStatus{TargetVolumeAttributesClassName: "fast", Status: corev1.PersistentVolumeClaimModifyVolumeInProgress}
		c.Status.Conditions = []corev1.PersistentVolumeClaimCondition{
			{Type: corev1.PersistentVolumeClaimVolumeModifyVolumeError, Status: corev1.ConditionTrue, Message: "cannot reserve 5Gi/s"},
		}
	})
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonClassRefused, "fast", "cannot reserve 5Gi/s")
	w.patch(c, "{spec: {volumeAttributesClassName: null}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonApplied)
}

// hold does what an agent would when a pod gets the volume.
func (w *world) hold(p *api.VolumePlacement, node string) {
	w.Helper()
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Epoch++
		p.Status.Contents, p.Status.Holder = api.ContentsInUse, &api.Holder{Node: node, Purpose: api.PurposeWorkload, Since: metav1.Now()}
	})
	w.sayMet(p, true, api.ReasonMet)
}

func (w *world) sayMet(p *api.VolumePlacement, holds bool, reason string) {
	w.Helper()
	editStatus(w, p, func(p *api.VolumePlacement) {
		meta.SetStatusCondition(&p.Status.Conditions, kube.Condition(api.ConditionContractMet, holds, reason, "so says the agent"))
	})
}

// awaitHang waits for Ready and ContractMet to be False, in each of the objects.
func (w *world) awaitHang(reason, words string, objects ...client.Object) {
	w.Helper()
	for _, object := range objects {
		w.awaitCondition(object, api.ConditionReady, reason, words)
		w.awaitCondition(object, api.ConditionContractMet, reason, words)
	}
}

// metricOf is the value that the controller exports for a placement, with each of the other labels' values.
func (w *world) metricOf(p *api.VolumePlacement, name string, labels ...string) float64 {
	w.Helper()
	all := make(chan prometheus.Metric, 100)
	metrics.CollectVolume(get(w, p), all)
	close(all)
	for metric := range all {
		var sample dto.Metric
		must(w, metric.Write(&sample))
		if strings.Contains(metric.Desc().String(), strconv.Quote(name)) && !slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(sample.String(), label) }) {
			return sample.GetGauge().GetValue()
		}
	}
	w.Fatalf("there is no %v with %v", name, labels)
	return 0
}

func TestVolumesOfASilentAgentAreNotReady(t *testing.T) {
	const timeout = 6 * time.Second
	w := newWorld(t)
	stop := w.startWith(server.Controller, timeout)
	w.backends(roomy, "a", "b")
	// The node has no backend, so that nothing else tells of it.
	agent := server.AddNode(t, "diskless", nil)
	v, p := w.bound("db", "")
	shared := w.share("shared", "")
	w.awaitCondition(shared, api.ConditionReady, api.ReasonAvailable)
	w.hold(p, "diskless")
	w.ask(shared, api.AccessRead, "a", "diskless")
	editStatus(w, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "diskless"}}, func(node *corev1.Node) {
		node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionTrue}}
	})
	w.awaitCondition(shared, api.ConditionContractMet, api.ReasonNoFloor)

	// A volume on a node that has no agent shows when a timeout has passed since the restart began.
	witness := w.place("witness", "1Gi", "")
	w.awaitCondition(witness, api.ConditionReady, api.ReasonAvailable)
	agent.Stop()
	w.hold(witness, "nowhere")
	time.Sleep(time.Second) // This is how long the restart takes.
	agent.Start(t)
	w.awaitHang(api.ReasonAgentAbsent, "nowhere", witness)
	if met := meta.FindStatusCondition(get(w, p).Status.Conditions, api.ConditionContractMet); met.Reason != api.ReasonMet {
		t.Errorf("a restart of the agent has left %+v", met)
	}

	agent.Stop()
	w.awaitHang(api.ReasonAgentAbsent, "hangs on diskless,", v, p, shared)
	for _, kind := range []string{api.ConditionReady, api.ConditionContractMet} {
		if w.metricOf(p, "sluice_volume_condition", kind) != 0 {
			t.Errorf("the metric of %s is not 0", kind)
		}
	}
	if !p.DataAtHand() {
		t.Error("its replicas are at hand, so nothing that waits for them should wait for this")
	}

	stop()
	w.startWith(server.Controller, 5*timeout)
	w.patch(p, "{spec: {requested: {weight: 7}}}")
	await(t, "the next controller to report", func() error {
		return same([]string{fmt.Sprint(meta.FindStatusCondition(get(w, p).Status.Conditions, api.ConditionReady).ObservedGeneration)}, []string{fmt.Sprint(p.Generation)})
	})
	if meta.IsStatusConditionTrue(p.Status.Conditions, api.ConditionReady) {
		t.Error("a new controller takes the agent to be back")
	}

	agent.Start(t)
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	w.awaitCondition(v, api.ConditionContractMet, api.ReasonPending, "yet to report")
	w.awaitCondition(shared, api.ConditionReady, api.ReasonAvailable)
	w.awaitCondition(shared, api.ConditionContractMet, api.ReasonNoFloor)
}

func TestAVolumeWhoseEngineReachesNoMemberIsNotReady(t *testing.T) {
	w := claimWorld(t)
	v, p := w.bound("db", "")
	w.hold(p, "a")
	w.sayMet(p, false, api.ReasonIOWaiting)
	w.awaitHang(api.ReasonIOWaiting, "so says the agent", v, p)
	w.sayMet(p, true, api.ReasonMet)
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)

	shared := w.share("shared", "")
	w.awaitCondition(shared, api.ConditionReady, api.ReasonAvailable)
	w.ask(shared, api.AccessRead, "a")
	editStatus(w, shared, func(p *api.VolumePlacement) {
		p.Status.Requests[0].Missed = &api.Miss{Reason: api.ReasonIOWaiting, Message: "so says the reader"}
	})
	w.awaitHang(api.ReasonIOWaiting, "so says the reader", shared)
	w.withdraw(shared, "a")
	w.awaitCondition(shared, api.ConditionReady, api.ReasonAvailable)
}

func TestResizedWaitsForTheFilesystem(t *testing.T) {
	w, v, c, p := boundPair(t)
	w.allowExpansion()
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Contents = api.ContentsInUse })
	w.patch(v, "{spec: {size: 2Gi}}")
	w.patch(p, "{spec: {requestedSize: 2Gi}}")
	w.awaitCondition(v, api.ConditionResized, api.ReasonPending, "the filesystem still has 1Gi", "when a pod next has")
	w.hold(p, "a")
	w.awaitCondition(v, api.ConditionResized, api.ReasonPending, "The kubelet grows it")
	editStatus(w, c, func(c *corev1.PersistentVolumeClaim) {
		c.Status.Conditions = []corev1.PersistentVolumeClaimCondition{
			{Type: corev1.PersistentVolumeClaimNodeResizeError, Status: corev1.ConditionTrue, Message: "It grows at its next mount"},
		}
	})
	w.awaitCondition(v, api.ConditionResized, api.ReasonPending, "at its next mount")
	editStatus(w, c, func(c *corev1.PersistentVolumeClaim) {
		c.Status.Capacity = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("2Gi")}
	})
	w.awaitCondition(v, api.ConditionResized, api.ReasonGrown, "2Gi")
}

func TestAHealthyMoveCountsTheReplicaThatItLeaves(t *testing.T) {
	w := claimWorld(t)
	on := func(node string) string {
		return fmt.Sprintf("backendSelector: {matchExpressions: [{key: %s, operator: Exists}]}", api.NodeLabel(node))
	}
	v, p := w.bound("db", "replicas: {min: 1}, "+on("a"))
	w.patch(v, "{spec: {"+on("b")+"}}")
	w.awaitCondition(v, api.ConditionReplicated, api.ReasonMoving, "1 of 1 replicas in sync", "b is catching up")
	w.awaitColumns("db", "Replicated=True")

	revive := w.kill("a")
	w.awaitCondition(v, api.ConditionReplicated, api.ReasonDegraded, "0 of 1 replicas in sync")
	revive()
	w.setMembers(p, "a", "b")
	w.awaitCondition(v, api.ConditionReplicated, api.ReasonInSync, "1 of 1")
}

func TestSpaceIsShownAsBookedAndAsUsed(t *testing.T) {
	w := claimWorld(t)
	v, p := w.bound("db", "")
	checkpoint := *v.Status.Storage
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Images[0].UsedBytes = 100<<20 - 4096 })
	w.awaitColumns("db", "Size=1Gi", "Used=100Mi")
	if used := get(w, v).Status.Storage.UsedBytes; used != 0 {
		t.Errorf("%d bytes pass for the sum, though one replica has not been measured", used)
	}
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Images[1].UsedBytes = 101<<20 + 4096 })
	w.awaitColumns("db", "Used=102Mi")
	checkpoint.UsedBytes = 201 << 20
	await(w, "the sum", func() error {
		if got := *get(w, v).Status.Storage; got != checkpoint || got.Bytes != 2<<30 {
			return fmt.Errorf("the account is %+v, want %+v", got, checkpoint)
		}
		return nil
	})
	must(t, same([]string{fmt.Sprint(w.metricOf(p, "sluice_volume_storage_used_bytes"), w.metricOf(p, "sluice_volume_storage_bytes"))}, []string{fmt.Sprint(float64(201<<20), float64(2<<30))}))
}
