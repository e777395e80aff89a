//go:build cluster

package harness

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Unbounded gives ns a QoSQuota under which it may book all of a backend, and not just half.
func (ns *Namespace) Unbounded() *Namespace {
	ns.t.Helper()
	Create(ns.t, &api.QoSQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: ns.Name, Name: "unbounded"},
		Spec:       api.QoSQuotaSpec{Bandwidth: new(resource.MustParse("1Pi")), IOPS: new(int64(1e12))},
	})
	return ns
}
