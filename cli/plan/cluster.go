package plan

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/manifest"
)

// AddCluster adds a cluster's backends, zones and quotas to the input. A volume
// that exists there is planned as if it had nothing reserved yet. It returns
// notes on what it was not allowed to see.
func AddCluster(ctx context.Context, c client.Reader, in *manifest.Objects) (notes []string, err error) {
	var backends api.StorageBackendList
	if err := c.List(ctx, &backends); err != nil {
		return nil, err
	}
	in.Backends = backends.Items

	list := func(what string, into client.ObjectList, options ...client.ListOption) error {
		err := c.List(ctx, into, options...)
		if apierrors.IsForbidden(err) {
			notes = append(notes, fmt.Sprintf("you may not list %s, so they are not taken into account", what))
			return nil
		}
		return err
	}
	var nodes metav1.PartialObjectMetadataList
	nodes.SetGroupVersionKind(corev1.SchemeGroupVersion.WithKind("NodeList"))
	if err := list("the nodes and their zones", &nodes); err != nil {
		return nil, err
	}
	for _, node := range nodes.Items {
		if _, given := in.Zones[node.Name]; !given {
			in.Zones[node.Name] = node.Labels[corev1.LabelTopologyZone]
		}
	}

	byNamespace := map[string][]*api.QoSVolume{}
	var namespaces []string
	for i, v := range in.Volumes {
		if byNamespace[v.Namespace] == nil {
			namespaces = append(namespaces, v.Namespace)
		}
		byNamespace[v.Namespace] = append(byNamespace[v.Namespace], &in.Volumes[i])
	}
	for _, namespace := range namespaces {
		var quotas api.QoSQuotaList
		if err := list("the QoSQuotas of "+namespace, &quotas, client.InNamespace(namespace)); err != nil {
			return nil, err
		}
		for _, q := range quotas.Items {
			if i := slices.IndexFunc(in.Quotas, func(given api.QoSQuota) bool { return given.Namespace == namespace && given.Name == q.Name }); i >= 0 {
				in.Quotas[i].Status = q.Status
			} else {
				in.Quotas = append(in.Quotas, q)
			}
		}
		var existing api.QoSVolumeList
		if err := list("the QoSVolumes of "+namespace, &existing, client.InNamespace(namespace)); err != nil {
			return nil, err
		}
		placements := map[string]string{}
		for _, v := range existing.Items {
			placements[v.Name] = v.Status.Placement
		}
		for _, v := range byNamespace[namespace] {
			v.Status.Placement = placements[v.Name]
		}
	}
	return notes, nil
}
