package apitest

import (
	"context"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Await returns once check does not fail, and ends the test if it goes on failing.
func Await(t testing.TB, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waiting for %s: %v", what, err)
		}
	}
}

// Background runs until the returned function is called or the test ends.
func Background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := run(ctx); err != nil && ctx.Err() == nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

// WipeAfter removes, when the test ends, all that it may have made. Call it
// first, so that it runs once everything else has stopped.
func (s *Server) WipeAfter(t testing.TB) {
	t.Cleanup(func() {
		ctx := context.Background()
		for _, list := range []client.ObjectList{
			&api.CachePlacementList{}, &api.HomeServerList{}, &api.WorkflowList{}, &api.OrphanedImageList{}, &api.NodeIdentityList{},
			&corev1.PodTemplateList{}, &corev1.PodList{}, &policyv1.PodDisruptionBudgetList{},
			&api.QoSQuotaList{}, &api.QoSVolumeList{}, &api.VolumePlacementList{}, &api.StorageBackendList{}, &corev1.PersistentVolumeClaimList{},
			&corev1.PersistentVolumeList{}, &corev1.NodeList{}, &corev1.SecretList{}, &corev1.ConfigMapList{}, &corev1.ResourceQuotaList{}, &coordinationv1.LeaseList{},
		} {
			Must(t, s.List(ctx, list))
			Must(t, meta.EachListItem(list, func(item runtime.Object) error {
				if object := item.(client.Object); object.GetNamespace() != "kube-system" {
					return s.Purge(object)
				}
				return nil
			}))
		}
	})
}

// Purge deletes an object whatever its finalizers.
func (s *Server) Purge(object client.Object) error {
	ctx := context.Background()
	err := s.Delete(ctx, object, client.GracePeriodSeconds(0))
	if err == nil {
		err = s.Patch(ctx, object, client.RawPatch(types.MergePatchType, []byte(`{"metadata":{"finalizers":null}}`)))
	}
	return client.IgnoreNotFound(err)
}
