// Package doctor checks an installation, node by node, and says how to mend it.
// It leaves nothing changed: it reads the cluster, and runs package nodecheck in each agent's container.
package doctor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/nodecheck"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/internal/kube"
)

const (
	nodesAtOnce = 16
	// Each node dials so many of the next ones, so that the work does not grow with the square of the cluster.
	peersDialled = 3
)

// survey is what the API server knows. The maps are by node.
type survey struct {
	nodes       corev1.NodeList
	controllers []corev1.Pod
	// sharing are the agents' pods that keep the shared certificate in use.
	sharing         []corev1.Pod
	agents, keepers map[string]*corev1.Pod
	registered      map[string]bool
	// backends has the buckets under the empty name.
	backends map[string][]*api.StorageBackend
	// serving are the agents that are ready, in the order of their nodes.
	serving []*corev1.Pod
}

// Examine checks the named nodes, or all. An error means that it could not look.
func Examine(ctx context.Context, cluster *remote.Cluster, names []string) (Report, error) {
	s, err := look(ctx, cluster)
	if err != nil {
		return Report{}, err
	}
	nodes := s.nodes.Items
	for _, name := range names {
		if !slices.ContainsFunc(nodes, func(n corev1.Node) bool { return n.Name == name }) {
			return Report{}, fmt.Errorf("there is no node %q. kubectl get nodes lists them", name)
		}
	}
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n corev1.Node) bool { return len(names) > 0 && !slices.Contains(names, n.Name) })

	report := Report{Cluster: s.checkCluster(), Nodes: make([]Node, len(nodes))}
	var group errgroup.Group
	group.SetLimit(nodesAtOnce)
	for i := range nodes {
		group.Go(func() error {
			report.Nodes[i] = Node{nodes[i].Name, s.checkNode(ctx, cluster, &nodes[i])}
			return nil
		})
	}
	_ = group.Wait()
	return report, ctx.Err()
}

func look(ctx context.Context, cluster *remote.Cluster) (s survey, err error) {
	var backends api.StorageBackendList
	var drivers storagev1.CSINodeList
	for _, list := range []client.ObjectList{&backends, &s.nodes, &drivers} {
		if err := cluster.List(ctx, list); err != nil {
			return s, err
		}
	}
	if s.controllers, err = cluster.Pods(ctx, remote.Controller); err != nil {
		return s, err
	}
	if s.sharing, err = cluster.Pods(ctx, remote.Agent); err != nil {
		return s, err
	}
	s.sharing = slices.DeleteFunc(s.sharing, func(pod corev1.Pod) bool { return !certificates.Shares(pod) })
	if s.agents, err = cluster.PodsByNode(ctx, remote.Agent); err != nil {
		return s, err
	}
	if s.keepers, err = cluster.PodsByNode(ctx, remote.Keeper); err != nil {
		return s, err
	}
	s.registered, s.backends = map[string]bool{}, map[string][]*api.StorageBackend{}
	for _, node := range drivers.Items {
		s.registered[node.Name] = slices.ContainsFunc(node.Spec.Drivers, func(d storagev1.CSINodeDriver) bool { return d.Name == api.DriverName })
	}
	for _, node := range s.nodes.Items {
		if nodeReady(&node) && unready(s.agents[node.Name]) == nil {
			s.serving = append(s.serving, s.agents[node.Name])
		}
	}
	nodes := kube.ByName(s.nodes.Items)
	for i, b := range backends.Items {
		node := b.Spec.Disk.Node
		if nodes[node] == nil {
			node = ""
		}
		s.backends[node] = append(s.backends[node], &backends.Items[i])
	}
	return s, nil
}

func (s survey) checkCluster() []nodecheck.Finding {
	var controller *corev1.Pod
	for i := range s.controllers {
		if unready(controller) != nil {
			controller = &s.controllers[i]
		}
	}
	return slices.Concat([]nodecheck.Finding{checkPod(remote.Controller, controller, nodecheck.Failed, "Install the chart, or see why its Deployment has no pod.")},
		checkSharing(s.sharing, kube.ByName(s.nodes.Items)), checkBackends(s.backends[""]))
}

func (s survey) checkNode(ctx context.Context, cluster *remote.Cluster, node *corev1.Node) []nodecheck.Finding {
	agent, backends := s.agents[node.Name], s.backends[node.Name]
	if !nodeReady(node) {
		return []nodecheck.Finding{{Check: "node", Outcome: nodecheck.Failed, Detail: "the node is not Ready",
			Remedy: "Bring it back. If it is gone for good, delete its Node."}}
	}
	const deploy = "Pods here can use no volume. Change the chart's agent.nodeSelector or agent.tolerations to include the node."
	if agent == nil && len(backends) == 0 {
		return []nodecheck.Finding{checkPod(remote.Agent, nil, nodecheck.Warning, deploy)}
	}
	var unregistered error
	if !s.registered[node.Name] {
		unregistered = errors.New("the kubelet has not registered " + api.DriverName)
	}
	findings := []nodecheck.Finding{
		checkPod(remote.Agent, agent, nodecheck.Failed, deploy),
		checkPod(remote.Keeper, s.keepers[node.Name], nodecheck.Failed, "Do not restart the agent until the DaemonSet sluice-keeper has a pod here."),
		nodecheck.Judge("driver", "registered with the kubelet", unregistered, nodecheck.Failed,
			"Mend the agent first. If it is ready, set the chart's kubeletDir to the kubelet's --root-dir."),
	}
	// The container outlives an agent that fails as it starts, so it need not be ready.
	if agent != nil && agent.Status.Phase == corev1.PodRunning {
		inside, err := s.checkInside(ctx, cluster, agent)
		if err != nil {
			inside = []nodecheck.Finding{{Check: "host", Outcome: nodecheck.Unknown, Detail: "the kernel, devices and paths are not checked: " + err.Error(),
				Remedy: "That takes a running agent container, and the rights to get and create pods/exec in " + agent.Namespace + "."}}
		}
		findings = append(findings, inside...)
	}
	return append(findings, checkBackends(backends)...)
}

func (s survey) checkInside(ctx context.Context, cluster *remote.Cluster, agent *corev1.Pod) (findings []nodecheck.Finding, err error) {
	argv := []string{"sluice", "check-node"}
	for _, container := range agent.Spec.Containers {
		for _, arg := range container.Args {
			if strings.HasPrefix(arg, "--kubelet-dir=") {
				argv = append(argv, arg)
			}
		}
	}
	own := slices.Index(s.serving, agent)
	for i := range min(peersDialled, len(s.serving)) {
		if peer := s.serving[(own+1+i)%len(s.serving)]; peer != agent {
			argv = append(argv, "--peer="+net.JoinHostPort(peer.Status.HostIP, strconv.Itoa(int(remote.Port(peer, "replicas")))))
		}
	}
	output, err := cluster.Exec(ctx, agent, remote.Agent, argv)
	if err == nil {
		err = json.Unmarshal(output, &findings)
	}
	return findings, err
}
