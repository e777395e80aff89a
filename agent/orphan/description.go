package orphan

import (
	"encoding/json"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/internal/volume"
)

// Describe returns what is to be kept beside p's replicas, for when they are orphaned. It is nil
// while p knows less than a description that is there may. It leaves out all that changes with use.
func Describe(p *api.VolumePlacement) json.RawMessage {
	if p.Spec.Recovery == nil || !volume.Formed(p) {
		return nil
	}
	spec := api.VolumePlacementSpec{
		Size: p.Spec.Size, VolumeMode: p.Spec.VolumeMode, FSType: p.Spec.FSType, ReadOnlyMany: p.Spec.ReadOnlyMany,
		Claim: p.Spec.Claim, Snapshot: p.Spec.Snapshot, Recovery: p.Spec.Recovery,
		Contract: p.Spec.Contract, Copies: p.Spec.Copies, Erase: p.Spec.Erase,
	}
	if source := p.Spec.Source; source != nil {
		spec.Source = &api.Source{Volume: source.Volume, Cut: source.Cut}
	}
	for _, r := range p.Spec.Replicas {
		if !r.Forsaken {
			spec.Replicas = append(spec.Replicas, api.ReplicaLocation{
				Backend: r.Backend, Node: r.Node, Extra: r.Extra, Superseded: r.Superseded, Retiring: r.Retiring,
			})
		}
	}
	// It holds only what has been read from JSON.
	text, _ := json.Marshal(api.Description{Volume: p.Name, Spec: spec, InSync: p.Status.InSync, Contents: p.Status.Contents})
	return text
}

// Decode returns nil if there is no description, or none that can be read.
func Decode(stored *images.Description) *api.Description {
	var d api.Description
	if stored == nil || json.Unmarshal(stored.Volume, &d) != nil || d.Volume == "" {
		return nil
	}
	return &d
}
