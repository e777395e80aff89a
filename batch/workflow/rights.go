package workflow

import (
	"context"
	"fmt"

	authorizationv1 "k8s.io/api/authorization/v1"
	batchv1 "k8s.io/api/batch/v1"
)

// turnedOn reports whether Workflows may run in a namespace. The controller's own role only
// reads Jobs and pods. It may change them where the chart's ClusterRole sluice-workflows-run is bound to it.
func (r *reconciler) turnedOn(ctx context.Context, namespace string) (bool, error) {
	review := &authorizationv1.SelfSubjectAccessReview{Spec: authorizationv1.SelfSubjectAccessReviewSpec{
		ResourceAttributes: &authorizationv1.ResourceAttributes{Namespace: namespace, Verb: "create", Group: batchv1.GroupName, Resource: "jobs"},
	}}
	err := r.Create(ctx, review)
	return review.Status.Allowed, err
}

func turnedOff(namespace string) refusal {
	return refusal{fmt.Errorf("workflows are not turned on in namespace %s. Ask an administrator to add it to workflows.namespaces in Sluice's chart", namespace), true}
}
