package volume

import (
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// EntitledNodes are those that may reach p's replicas and write its status, in order.
//
// No node can add itself. The controller names those that store or maintain the volume, or have
// a pod that uses it. Only one of those can become its holder or file a request, and it then stays
// entitled until it lets go. The chart's admission policy on placements says the same in CEL.
func EntitledNodes(p *api.VolumePlacement) []string {
	nodes := append([]string{p.Annotations[api.CaretakerAnnotation]}, p.Status.PodNodes...)
	for _, replica := range p.Spec.Replicas {
		nodes = append(nodes, replica.Node)
	}
	if holder := p.Status.Holder; holder != nil {
		nodes = append(nodes, holder.Node)
	}
	// On any other volume a request conflicts with nothing, so it would never have to go.
	if p.Spec.ReadOnlyMany {
		for _, request := range p.Status.Requests {
			nodes = append(nodes, request.Node)
		}
	}
	slices.Sort(nodes)
	return slices.DeleteFunc(slices.Compact(nodes), func(node string) bool { return node == "" })
}

// Entitled reports whether a node is among p's EntitledNodes.
func Entitled(p *api.VolumePlacement, node string) bool {
	return slices.Contains(EntitledNodes(p), node)
}
