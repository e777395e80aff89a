package controllers

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// A verdict is what one look at a placement finds, beside the changes to its spec.
type verdict struct {
	// replicas is why it is not admitted, or why one of them is not replaced.
	replicas *metav1.Condition
	// change is why it keeps its old contract.
	change *metav1.Condition
	// growth answers its request for another size.
	growth *metav1.Condition
	// lost is why a copy can never be finished, and waiting what keeps its cut.
	lost, waiting string
	// news is told once the changes have been written.
	news []notice
	// again is how soon to look though nothing changes, or zero for never.
	again time.Duration
}

type notice struct{ kind, reason, note string }

func (v *verdict) note(reason, format string, args ...any) {
	v.news = append(v.news, notice{corev1.EventTypeNormal, reason, fmt.Sprintf(format, args...)})
}

// tell leaves an event on p, and on its QoSVolume for the tenant to see.
func (c cluster) tell(ctx context.Context, p *api.VolumePlacement, n notice) {
	c.Event(p, n.kind, n.reason, "Place", n.note)
	if p.Spec.Claim == nil {
		return
	}
	if v, _ := kube.Find[api.QoSVolume](ctx, c, claimKey(p)); v != nil && v.Status.Placement == p.Name {
		c.Event(v, n.kind, n.reason, "Place", n.note)
	}
}
