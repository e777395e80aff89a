//go:build cluster

// Package backends wipes, unmounts, replaces and fills the disks of the local cluster.
package backends

import (
	"slices"
	"testing"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// cast returns the nodes, of which the first runs no controller.
func cast(t *testing.T) (victim h.Node, others []h.Node) {
	victim = h.Node1
	if h.Controller.Pods(t)[0].Spec.NodeName == string(victim) {
		victim = h.Node2
	}
	return victim, slices.DeleteFunc(slices.Clone(h.Nodes), func(n h.Node) bool { return n == victim })
}

const dataMiB = 16

// filled is a raw volume with known contents.
type filled struct {
	*h.Volume
	pod *h.Pod
	sum string
}

// fill leaves the volume in use on a node.
func fill(ns *h.Namespace, name, replicas string, backends []h.Backend, on h.Node) *filled {
	v := &filled{Volume: ns.Volume(name, "{size: 32Mi, volumeMode: Block, replicas: {min: "+replicas+"}}", backends)}
	v.pod = v.Pod(name, on)
	v.sum = v.pod.Fill(dataMiB)
	return v
}

func (v *filled) idle() *filled {
	v.pod.Delete()
	v.AwaitDetached()
	return v
}

// expectOn reads the volume in a new pod, and leaves it idle.
func (v *filled) expectOn(n h.Node) {
	v.pod = v.Pod(v.Name+"-reader", n)
	v.pod.Expect(dataMiB, v.sum)
	v.idle()
}
