package csi

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// ControllerGetVolumeHealth repeats those of a volume's conditions that are False.
func (s *controllerService) ControllerGetVolumeHealth(ctx context.Context, req *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	if req.GetVolumeId() == "" {
		return nil, status.Error(codes.InvalidArgument, "no volume ID was given")
	}
	p, err := s.existingVolume(ctx, req.GetVolumeId())
	if err != nil {
		return nil, controllerError(err)
	}
	health := &csi.VolumeHealth{VolumeId: p.Name}
	for _, meaning := range []struct {
		condition string
		status    csi.VolumeHealthErrorType
	}{
		{api.ConditionDataIntact, csi.VolumeHealthErrorType_DATA_LOSS},
		{api.ConditionReady, csi.VolumeHealthErrorType_INACCESSIBLE},
		{api.ConditionSpaceAvailable, csi.VolumeHealthErrorType_DEGRADED},
		{api.ConditionReplicated, csi.VolumeHealthErrorType_DEGRADED},
		{api.ConditionContractMet, csi.VolumeHealthErrorType_DEGRADED},
	} {
		if c := meta.FindStatusCondition(p.Status.Conditions, meaning.condition); c != nil && c.Status == metav1.ConditionFalse {
			health.HealthStatuses = append(health.HealthStatuses, &csi.VolumeHealth_VolumeHealthEntry{Status: meaning.status, Reason: c.Reason, Message: c.Message})
		}
	}
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: health}, nil
}
