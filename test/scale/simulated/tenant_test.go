package simulated

import (
	"context"
	"fmt"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

const (
	// floor is every volume's, in bytes a second.
	floor = 2 << 20
	// atOnce is how many volumes are on their way at a time.
	atOnce        = 16
	tenantTimeout = 5 * time.Minute
)

// request asks for more volumes until there have been n, and waits until each is Ready or refused.
func (c *cluster) request(n int) {
	group, ctx := errgroup.WithContext(c.Context())
	group.SetLimit(atOnce)
	for ; c.requested < n && ctx.Err() == nil; c.requested++ {
		name := fmt.Sprint("volume-", c.requested)
		group.Go(func() error {
			if err := c.provide(ctx, metav1.ObjectMeta{Namespace: "default", Name: name}); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			return nil
		})
	}
	apitest.Must(c, group.Wait())
}

// provide plays a tenant, the provisioner and Kubernetes's binder.
func (c *cluster) provide(ctx context.Context, name metav1.ObjectMeta) error {
	ctx, cancel := context.WithTimeout(ctx, tenantTimeout)
	defer cancel()
	v, claim := &api.QoSVolume{ObjectMeta: name}, &corev1.PersistentVolumeClaim{ObjectMeta: name}
	v.Spec.Size, v.Spec.Bandwidth.Reserved = resource.MustParse("10Gi"), resource.NewQuantity(floor, resource.BinarySI)
	if err := c.Create(ctx, v); err != nil {
		return err
	}
	if err := c.await(ctx, claim, func() bool { return true }); err != nil {
		return err
	}
	handle, err := c.createVolume(ctx, claim)
	if status.Code(err) == codes.ResourceExhausted {
		return nil
	}
	if err == nil {
		err = c.bind(ctx, claim, handle)
	}
	if err != nil {
		return err
	}
	return c.await(ctx, v, func() bool { return meta.IsStatusConditionTrue(v.Status.Conditions, api.ConditionReady) })
}

func (c *cluster) await(ctx context.Context, object client.Object, holds func() bool) error {
	err := wait.PollUntilContextCancel(ctx, 20*time.Millisecond, true, func(ctx context.Context) (bool, error) {
		err := c.cache.Get(ctx, client.ObjectKeyFromObject(object), object)
		return err == nil && holds(), client.IgnoreNotFound(err)
	})
	if err != nil {
		return fmt.Errorf("waiting for %+v: %w", object, err)
	}
	return nil
}

func (c *cluster) createVolume(ctx context.Context, claim *corev1.PersistentVolumeClaim) (handle string, err error) {
	for {
		made, err := c.controller.csi.CreateVolume(ctx, &csi.CreateVolumeRequest{
			Name:          "pvc-" + string(claim.UID),
			CapacityRange: &csi.CapacityRange{RequiredBytes: claim.Spec.Resources.Requests.Storage().Value()},
			Parameters:    map[string]string{"csi.storage.k8s.io/pvc/namespace": claim.Namespace, "csi.storage.k8s.io/pvc/name": claim.Name},
			VolumeCapabilities: []*csi.VolumeCapability{{
				AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{}},
				AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER},
			}},
		}, grpc.WaitForReady(true))
		if status.Code(err) != codes.DeadlineExceeded || ctx.Err() != nil {
			return made.GetVolume().GetVolumeId(), err
		}
	}
}

func (c *cluster) bind(ctx context.Context, claim *corev1.PersistentVolumeClaim, handle string) error {
	err := c.Create(ctx, &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: handle},
		Spec: corev1.PersistentVolumeSpec{
			Capacity:               claim.Spec.Resources.Requests,
			AccessModes:            claim.Spec.AccessModes,
			ClaimRef:               &corev1.ObjectReference{Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: api.DriverName, VolumeHandle: handle}},
		},
	})
	if err != nil {
		return err
	}
	unbound := claim.DeepCopy()
	claim.Spec.VolumeName = handle
	if err := c.Patch(ctx, claim, client.MergeFrom(unbound)); err != nil {
		return err
	}
	claim.Status.Phase = corev1.ClaimBound
	return c.Status().Update(ctx, claim)
}
