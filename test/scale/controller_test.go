//go:build cluster

package scale

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/policy/balance"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// scaleController lasts until the end of the test.
func scaleController(t *testing.T, replicas int32) {
	deployment, err := h.TryGet[appsv1.Deployment](h.SystemNamespace, "sluice-controller")
	h.Must(t, err)
	scale := func(n int32) { h.Must(t, h.TryPatch(deployment, fmt.Sprintf("{spec: {replicas: %d}}", n))) }
	was := *deployment.Spec.Replicas
	t.Cleanup(func() {
		scale(was)
		awaitReplicas(t, int(was))
		h.AwaitHealthy(t)
	})
	scale(replicas)
}

// ownership is what the controllers' Leases say, by the names of their pods.
type ownership struct {
	leader  string
	shards  map[string]int
	reports map[string]balance.Report
}

func readOwnership(t *testing.T) ownership {
	var leases coordinationv1.LeaseList
	h.List(t, &leases, client.InNamespace(h.SystemNamespace), client.MatchingLabels{"app.kubernetes.io/component": string(h.Controller)})
	o := ownership{reports: map[string]balance.Report{}}
	for _, lease := range leases.Items {
		var table balance.Table
		var report balance.Report
		if holder := ptr.Deref(lease.Spec.HolderIdentity, ""); lease.Name == "sluice-controller" {
			h.Must(t, json.Unmarshal([]byte(lease.Annotations["storage.sluice.dev/buckets"]), &table))
			o.leader, o.shards = holder, table.Counts()
		} else {
			h.Must(t, json.Unmarshal([]byte(lease.Annotations["storage.sluice.dev/latency"]), &report))
			o.reports[holder] = report
		}
	}
	return o
}

func awaitReplicas(t *testing.T, n int) {
	h.Await(t, fmt.Sprint(n, " replicas to share the shards"), func() error {
		if o := readOwnership(t); len(o.shards) != n || len(o.reports) != n || o.shards[o.leader] == 0 {
			return fmt.Errorf("there is %+v", o)
		}
		return nil
	})
}

type replica struct{ *corev1.Pod }

func replicaNamed(t *testing.T, name string) replica {
	pod, err := h.TryGet[corev1.Pod](h.SystemNamespace, name)
	h.Must(t, err)
	return replica{pod}
}

func (o ownership) follower(t *testing.T) replica {
	for name := range o.shards {
		if name != o.leader {
			return replicaNamed(t, name)
		}
	}
	t.Fatalf("there is only the leader: %+v", o)
	return replica{}
}

// inCgroup runs a script on the replica's node, in the folder of its controller container's CPU cgroup.
func (r replica) inCgroup(t *testing.T, script string, args ...string) {
	for _, container := range r.Status.ContainerStatuses {
		if _, id, _ := strings.Cut(container.ContainerID, "://"); container.Name == "controller" && id != "" {
			const enter = `set -e; cd /sys/fs/cgroup; [ ! -d cpu ] || cd cpu; cd "kubepods/burstable/pod$1/$2"; shift 2; `
			h.Node(r.Spec.NodeName).Exec(t, append([]string{"sh", "-c", enter + script, "sh", string(r.UID), id}, args...)...)
			return
		}
	}
	t.Fatalf("%s has no controller running", r.Name)
}

// starve leaves the replica 2% of a core, until feed is called.
func (r replica) starve(t *testing.T) (feed func()) {
	const limit = `if [ -e cpu.max ]; then echo "$2 250000" >cpu.max; else echo 250000 >cpu.cfs_period_us; echo "$1" >cpu.cfs_quota_us; fi`
	r.inCgroup(t, limit, "5000", "5000")
	return func() { r.inCgroup(t, limit, "-1", "max") }
}

// kill ends the replica with no chance to hand over. It is frozen first and its
// pod deleted, or the kubelet would start it again under the same name.
func (r replica) kill(t *testing.T) {
	r.inCgroup(t, `kill -STOP $(cat cgroup.procs)`)
	h.Delete(t, r.Pod, client.GracePeriodSeconds(1))
}
