package caches

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/homes"
)

const (
	// The kubelet writes these over any attribute of the same name that a pod gives.
	kubeletPrefix = "csi.storage.k8s.io/"
	podNamespace  = kubeletPrefix + "pod.namespace"
	// watchLag is how long a mount waits for a cache that has just been made.
	watchLag = time.Second
)

// driver is the CSI driver of cache volumes. It has only inline volumes.
type driver struct {
	csi.UnimplementedNodeServer
	*Caches
}

func (c *Caches) register(server *grpc.Server) {
	csi.RegisterNodeServer(server, driver{Caches: c})
}

func (d driver) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	return &csi.NodeGetInfoResponse{NodeId: d.Node}, nil
}

func (driver) NodeGetCapabilities(context.Context, *csi.NodeGetCapabilitiesRequest) (*csi.NodeGetCapabilitiesResponse, error) {
	return &csi.NodeGetCapabilitiesResponse{}, nil
}

func (d driver) NodePublishVolume(ctx context.Context, req *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	attributes := req.GetVolumeContext()
	for key := range attributes {
		if key != api.CacheAttribute && !strings.HasPrefix(key, kubeletPrefix) {
			return nil, status.Errorf(codes.InvalidArgument, "%.100q is no attribute of a cache volume; the only one is %q", key, api.CacheAttribute)
		}
	}
	if attributes[api.CacheAttribute] == "" || attributes[podNamespace] == "" {
		return nil, status.Errorf(codes.InvalidArgument, "a cache volume is an inline volume whose attribute %q names a CachePlacement", api.CacheAttribute)
	}
	return &csi.NodePublishVolumeResponse{}, d.at(ctx, req.GetTargetPath(), func(target string) error {
		p, err := d.admit(ctx, attributes[api.CacheAttribute], attributes[podNamespace])
		if err != nil {
			return err
		}
		// The cache works without this node's disk.
		fault := d.describe(ctx, p)
		if err := d.FS.Mount(string(p.UID), target); err != nil {
			return status.Error(codes.Internal, errors.Join(err, fault).Error())
		}
		return nil
	})
}

// admit returns a cache that a namespace may mount now. Any tenant can name any cache.
func (d driver) admit(ctx context.Context, name, namespace string) (p *api.CachePlacement, err error) {
	_ = wait.PollUntilContextTimeout(ctx, watchLag/20, watchLag, true, func(context.Context) (bool, error) {
		p = d.placements.Get(name)
		return p != nil && p.Spec.Namespace == namespace && meta.IsStatusConditionTrue(p.Status.Conditions, api.ConditionAdmitted), nil
	})
	if p == nil || p.Spec.Namespace != namespace || p.DeletionTimestamp != nil {
		return nil, status.Errorf(codes.NotFound, "namespace %s has no cache named %.253q", namespace, name)
	}

	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	var home api.HomeServer
	var labelled corev1.Namespace
	if err := errors.Join(
		d.Client.Get(ctx, client.ObjectKey{Name: p.Spec.Home}, &home), d.Client.Get(ctx, client.ObjectKey{Name: namespace}, &labelled),
	); err != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "cannot tell whether %s may use HomeServer %s: %v", namespace, p.Spec.Home, err)
	}
	if err := homes.MayRead(&home, &labelled); err != nil {
		return nil, status.Error(codes.PermissionDenied, err.Error())
	}
	if !meta.IsStatusConditionTrue(p.Status.Conditions, api.ConditionAdmitted) {
		why := "the controller has yet to look at it"
		if admitted := meta.FindStatusCondition(p.Status.Conditions, api.ConditionAdmitted); admitted != nil {
			why = admitted.Message
		}
		return nil, status.Errorf(codes.FailedPrecondition, "cache %s is not admitted: %s", name, why)
	}
	return p, nil
}

// NodeUnpublishVolume reports the pod's bytes if it can, so that they are there when its workflow ends.
func (d driver) NodeUnpublishVolume(ctx context.Context, req *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	return &csi.NodeUnpublishVolumeResponse{}, d.at(ctx, req.GetTargetPath(), func(target string) error {
		id, err := d.FS.Unmount(target)
		if err != nil {
			return status.Error(codes.Internal, err.Error())
		}
		ctx, cancel := context.WithTimeout(ctx, reportEvery)
		defer cancel()
		for _, p := range d.placements.All() {
			if string(p.UID) == id {
				d.report(ctx, p)
			}
		}
		return nil
	})
}

// at runs the calls for one target in turn.
func (d driver) at(ctx context.Context, target string, call func(target string) error) error {
	if !filepath.IsAbs(target) {
		return status.Errorf(codes.InvalidArgument, "target_path must be an absolute path, not %q", target)
	}
	target = filepath.Clean(target)
	if d.targets.Lock(ctx, target) != nil {
		return status.Errorf(codes.Aborted, "an earlier call for %s is still running", target)
	}
	defer d.targets.Unlock(target)
	return call(target)
}
