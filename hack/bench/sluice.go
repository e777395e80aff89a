package main

import (
	"fmt"
	"net"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// A node is a process that runs the data plane, as an agent does.
type node struct {
	*rpc.Client
	name, address string
}

// sluice is three nodes on loopback. Volumes are attached on the first.
type sluice struct {
	rig     *rig
	nodes   [3]node
	volumes int
}

func startSluice(r *rig) (*sluice, error) {
	_, err := r.output("openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", "/CN=bench",
		"-addext", "subjectAltName=DNS:agent.sluice", "-keyout", r.path("tls.key"), "-out", r.path("tls.crt"))
	if err != nil {
		return nil, err
	}
	if err := os.Link(r.path("tls.crt"), r.path("ca.crt")); err != nil {
		return nil, err
	}
	s := &sluice{rig: r}
	for i := range s.nodes {
		if s.nodes[i], err = startNode(r, fmt.Sprint("node-", i+1)); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func startNode(r *rig, name string) (node, error) {
	free, err := net.Listen("tcp", "127.0.75.1:0")
	if err != nil {
		return node{}, err
	}
	n := node{name: name, address: free.Addr().String()}
	if err := free.Close(); err != nil {
		return n, err
	}
	server := exec.Command("/proc/self/exe", nodeCommand, r.dir, n.name, n.address)
	in, err := server.StdinPipe()
	if err != nil {
		return n, err
	}
	out, err := server.StdoutPipe()
	if err != nil {
		return n, err
	}
	n.Client = rpc.NewClient(pipes{out, in})
	return n, r.start(server, in.Close)
}

// volume returns the device of a new volume that lasts as long as r. It has
// replicas on the first nodes, and the last is in lastFolder, if that is given.
func (s *sluice) volume(r *rig, replicas int, size int64, lastFolder string) (device string, err error) {
	s.volumes++
	name := fmt.Sprint("volume-", s.volumes)
	v := dataplane.Volume{Name: name, Size: size, Epoch: 1, Attach: "first"}
	for i, n := range s.nodes[:replicas] {
		replica := NewReplica{Backend: n.name, Path: s.rig.path(n.name + "-disk"), Volume: name, Size: size}
		if i == replicas-1 && lastFolder != "" {
			replica.Backend, replica.Path = filepath.Base(lastFolder), lastFolder
		}
		member := lineage.Member{Backend: replica.Backend}
		if err := n.Call("Node.MakeReplica", replica, &member.ID); err != nil {
			return "", err
		}
		r.onClose(func() error { return n.Call("Node.RemoveReplica", replica, new(None)) })
		v.Members = append(v.Members, member)
		v.Settings.Replicas = append(v.Settings.Replicas, dataplane.Replica{Backend: replica.Backend, Node: n.name, Address: n.address})
	}
	if err := s.nodes[0].Call("Node.Attach", v, &device); err != nil {
		return "", err
	}
	r.onClose(func() error { return s.nodes[0].Call("Node.Detach", name, new(None)) })
	return device, nil
}

func (s *sluice) profile(folder string) error {
	for _, n := range s.nodes {
		if err := n.Call("Node.Profile", filepath.Join(folder, n.name), new(None)); err != nil {
			return err
		}
	}
	return nil
}
