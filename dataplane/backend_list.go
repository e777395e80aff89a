package dataplane

import (
	"path/filepath"

	"github.com/sluice-storage/sluice/internal/durable"
)

// savedBackends is the list in the state folder. It only lets a restart do
// without the cluster: if it is lost, each backend comes back when it is opened.
type savedBackends struct {
	durable.Stamp
	Backends []savedBackend `json:"backends"`
}

type savedBackend struct {
	Backend
	Schedule Schedule `json:"schedule"`
}

var backendsStamp = durable.Stamp{Format: "sluice-backends", Version: 1}

func (n *Node) backendsFile() string { return filepath.Join(n.config.StateDir, "backends.json") }

func (n *Node) saveBackends() error {
	saved := savedBackends{Stamp: backendsStamp}
	for _, b := range n.backends.Values() {
		saved.Backends = append(saved.Backends, savedBackend{Backend: b.Backend, Schedule: b.currentSchedule()})
	}
	return durable.WriteJSON(n.backendsFile(), saved)
}

func (n *Node) loadBackends() {
	saved, found, err := durable.ReadJSON[savedBackends](n.backendsFile(), backendsStamp)
	if err != nil {
		n.config.Log.Warn("replicas wait until their backends are opened again", "error", err)
	}
	if found {
		for _, b := range saved.Backends {
			opened := newBackend(b.Backend)
			opened.setSchedule(b.Schedule)
			n.backends.Put(b.Name, opened)
		}
	}
}
