package extract

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// authorize says why a request may not use its ticket, or returns "". Whoever may view
// Jobs can read a ticket, and a pod on a node that was cut off can outlive its Workflow.
func (r *Relay) authorize(request *http.Request, t Ticket) (refusal string, err error) {
	name := request.Header.Get(podHeader)
	if len(validation.IsDNS1123Subdomain(name)) > 0 {
		return "the request names no pod", nil
	}
	var pod corev1.Pod
	var node corev1.Node
	from, err := netip.ParseAddrPort(request.RemoteAddr)
	if err := errors.Join(err,
		client.IgnoreNotFound(r.cluster.Get(request.Context(), client.ObjectKey{Namespace: t.Namespace, Name: name}, &pod)),
		r.cluster.Get(request.Context(), client.ObjectKey{Name: r.node}, &node),
	); err != nil {
		return "", err
	}
	isCaller := func(ip corev1.PodIP) bool {
		address, err := netip.ParseAddr(ip.IP)
		return err == nil && address == from.Addr().Unmap()
	}
	switch {
	case pod.Spec.NodeName != r.node || pod.DeletionTimestamp != nil || pod.Labels[batchv1.JobNameLabel] != t.Job:
		return fmt.Sprintf("Job %s has no pod %s on %s", t.Job, name, r.node), nil
	case !slices.ContainsFunc(pod.Status.PodIPs, isCaller):
		return fmt.Sprintf("the request comes from %v, which is not the address of pod %s", from.Addr(), name), nil
	case node.Status.NodeInfo.BootID != t.Boot:
		return r.node + " has restarted since the file was written", nil
	}
	return "", nil
}
