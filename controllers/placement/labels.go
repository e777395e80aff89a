package placement

import (
	"maps"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// labelNodes marks p for the agents that must watch it.
func labelNodes(p *api.VolumePlacement) {
	maps.DeleteFunc(p.Labels, func(key, _ string) bool { return strings.HasPrefix(key, api.NodeLabelPrefix) })
	nodes := []string{p.Annotations[api.CaretakerAnnotation]}
	for _, replica := range p.Spec.Replicas {
		nodes = append(nodes, replica.Node)
	}
	if holder := p.Status.Holder; holder != nil {
		nodes = append(nodes, holder.Node)
	}
	for _, request := range p.Status.Requests {
		nodes = append(nodes, request.Node)
	}
	for _, node := range nodes {
		if node != "" {
			metav1.SetMetaDataLabel(&p.ObjectMeta, api.NodeLabel(node), "")
		}
	}
}
